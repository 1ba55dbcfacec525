"""The Free Spoken Digit Dataset, by Zohar Jackson and contributors."""

import re
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.corpus.audio import audio_files
from dist_train.corpus.digits import digit_lexicon
from dist_train.corpus.sets import read_sets
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.utterance import Layout, Recording, Utterance

DESCRIPTION = "FSDD (recordings/DIGIT_SPEAKER_TAKE.wav)"
NAME = re.compile(r"(?P<digit>[0-9])_(?P<speaker>\S+)_(?P<take>[0-9]+)")
TEST_TAKES = range(5)  # the official split


def matches(folder: Path) -> bool:
    return any(NAME.fullmatch(path.stem) for path in _recordings(folder))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    available: dict[str, list[Utterance]] = {}
    seen: dict[str, Path] = {}
    for path in _recordings(settings.path):
        if not (name := NAME.fullmatch(path.stem)):
            problems.add(path, "is not named DIGIT_SPEAKER_TAKE, as FSDD's recordings are")
        elif seen.setdefault(path.stem, path) != path:
            problems.add(path, f"has the same id, its stem, as {seen[path.stem]}")
        else:
            known = path.stem, name["speaker"], Recording(path), (name["digit"],)
            utterance = Utterance(*known, text_place=str(path), audio_place=str(path))
            role = "test" if int(name["take"]) in TEST_TAKES else "train"
            available.setdefault(role, []).append(utterance)
    said = {each.words[0] for own in available.values() for each in own}
    sets = read_sets(available, settings, list, problems)
    return Layout(sets, digit_lexicon({digit: digit for digit in said}))


def _recordings(folder: Path) -> list[Path]:
    return audio_files(folder / "recordings") or audio_files(folder)
