"""TIDIGITS: TRAIN and TEST, then MAN, WOMAN, BOY or GIRL, the speaker, and files like 4O8ZA.WAV.

Leonard, "A database for speaker-independent digit recognition".
"""

import re
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.corpus.audio_names import audio_files
from dist_train.corpus.layouts.digits import DIGITS, digit_lexicon
from dist_train.corpus.layouts.sets import read_sets
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import children
from dist_train.corpus.utterance import Layout, Utterance, whole_file

DESCRIPTION = "TIDIGITS (TRAIN/MAN/SPEAKER/123A.WAV, perhaps under TIDIGITS/ or DATA/ADULTS/)"
NAME = re.compile(r"(?P<digits>[1-9oz]+)[ab]")  # the last letter tells two takes apart
WRAPPERS = "tidigits|data|adults|children"
AGES = {"": "man|woman", "children_": "boy|girl"}  # published figures are of adults


def matches(folder: Path) -> bool:
    speakers = _speakers(folder, "train|test", "|".join(AGES.values()))
    return any(NAME.fullmatch(path.stem.lower()) for each in speakers for path in audio_files(each))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    available = {
        age + part: found
        for age, groups in AGES.items()
        for part in ("train", "test")
        if (found := _speakers(settings.path, part, groups))
    }
    sets = read_sets(available, settings, _read_set, problems)
    return Layout(sets, digit_lexicon({digit: word for digit, (word, *_) in DIGITS.items()}))


def _speakers(folder: Path, part: str, groups: str) -> list[Path]:
    roots, deeper = [folder], [folder]
    for _ in range(3):
        deeper = children(deeper, WRAPPERS)
        roots += deeper
    return children(children(children(roots, part), groups), r"[^.]+")


def _read_set(speakers: list[Path], problems: Problems) -> list[Utterance]:
    utterances = []
    for folder in speakers:
        speaker = f"{folder.parent.name}_{folder.name}".lower()
        for path in audio_files(folder):
            if not (name := NAME.fullmatch(path.stem.lower())):
                problems.add(path, "is not named by its digits and then A or B, as TIDIGITS's are")
            else:
                words = (DIGITS[digit][0] for digit in name["digits"].replace("z", "0"))
                key = f"{speaker}_{path.stem.lower()}"
                utterances.append(whole_file(key, speaker, path, words, str(path)))
    return utterances
