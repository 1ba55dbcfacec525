"""The Free Spoken Digit Dataset, by Zohar Jackson and contributors."""

import re
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.corpus.audio_names import audio_files
from dist_train.corpus.layouts.digits import digit_lexicon
from dist_train.corpus.layouts.sets import read_sets
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.utterance import Layout, Recording, Utterance

DESCRIPTION = "FSDD (recordings/DIGIT_SPEAKER_TAKE.wav)"
NAME = re.compile(r"(?P<digit>[0-9])_(?P<speaker>\S+)_(?P<take>[0-9]+)")
TEST_TAKES = range(5)  # the official split


def matches(folder: Path) -> bool:
    return any(NAME.fullmatch(path.stem) for path in _recordings(folder))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    available: dict[str, list[Utterance]] = {}
    for path in _recordings(settings.path):
        if not (name := NAME.fullmatch(path.stem)):
            problems.add(path, "is not named DIGIT_SPEAKER_TAKE, as FSDD's recordings are")
        else:
            key, speaker, words = path.stem, name["speaker"], (name["digit"],)
            recording, place = Recording(path), str(path)
            utterance = Utterance(key, speaker, recording, words, 0.0, None, place, place)
            split = "test" if int(name["take"]) in TEST_TAKES else "train"
            available.setdefault(split, []).append(utterance)
    digits = {each.words[0] for own in available.values() for each in own}
    sets = read_sets(available, settings, lambda own, _: own, problems)
    return Layout(sets, digit_lexicon({digit: digit for digit in digits}))


def _recordings(folder: Path) -> list[Path]:
    return audio_files(folder / "recordings") or audio_files(folder)
