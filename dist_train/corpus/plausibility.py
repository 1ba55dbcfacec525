"""Noticing transcripts that are something else, as when a column is taken for what it is not."""

import logging
import re
from collections.abc import Callable, Sequence

from dist_train.corpus.audio_names import is_audio_name
from dist_train.corpus.utterance import Utterance

log = logging.getLogger(__name__)

SAMPLED, MOST = 500, 0.8
FEW = 5  # so few transcripts may well be all alike, or all different
PATH = re.compile(r"(\w+://|[A-Za-z]:\\|\.{0,2}/\w+/).*|\S*\w\.(txt|lab|json|npy|pt|TextGrid)")
FOLDERS = re.compile(r"[\w.-]+([/\\][\w.-]+)+(:\d+)?")
TIME = re.compile(r"[\[(<]?(\d+:\d\d:\d\d|\d+:\d\d[.,]\d|\d+:\d\d[\])>]|\d{4}-\d\d-\d\d)|.* --> ")
TIMES_FIRST = re.compile(r"\d+\.\d+\s+\d+\.\d+\s|\d+:\d\d$")
FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
WHOLE_NUMBER, LONG_NUMBER = re.compile(r"\d+"), re.compile(r"\d{3,}")
CODE = re.compile(r"(?=.*\d)(?=.*[A-Za-z_-])[A-Za-z0-9_.-]{3,}")


def warn_of_implausible_transcripts(utterances: Sequence[Utterance], are_labels: bool) -> None:
    sample = [each for each in utterances[:: len(utterances) // SAMPLED + 1] if each.words]
    if sample and (found := _resemblance(sample, are_labels)):
        what, example = found
        log.warning(
            "%s: the %s look like %s, such as '%s'; is another column or file meant?",
            example.text_place,
            "labels" if are_labels else "transcripts",
            what,
            _text(example)[:80],
        )


def _resemblance(sample: Sequence[Utterance], are_labels: bool) -> tuple[str, Utterance] | None:
    """What most of the transcripts look like, with an example, unless that is speech."""
    distinct = len({each.words for each in sample})
    # Classes may be numbered or coded, and digits may be spoken, but then they come again.
    vary = len(sample) >= FEW and distinct > len(sample) / 2
    signs: dict[str, Callable[[Utterance], object]] = {
        "timestamps": lambda each: TIME.match(_text(each)) or TIMES_FIRST.match(_text(each)),
        "paths": lambda each: _is_path(_text(each), vary or not are_labels),
        "numbers": lambda each: (
            all(map(FRACTION.fullmatch, each.words))
            or (not are_labels and LONG_NUMBER.fullmatch(_text(each)))
            or (vary and WHOLE_NUMBER.fullmatch(_text(each)))
        ),
        "ids": lambda each: (vary or not are_labels) and _is_id(each),
        "a constant": lambda each: distinct == 1 and len(sample) >= FEW,
    }
    for what, shows in signs.items():
        if len(alike := [each for each in sample if shows(each)]) >= MOST * len(sample):
            return what, alike[0]
    return None


def _text(utterance: Utterance) -> str:
    return " ".join(utterance.words)


def _is_path(text: str, by_folders: bool) -> bool:
    return bool(
        is_audio_name(text) or PATH.fullmatch(text) or (by_folders and FOLDERS.fullmatch(text))
    )


def _is_id(utterance: Utterance) -> bool:
    """Whether the transcript is a code, or starts with the utterance's id or its speaker."""
    first, *rest = utterance.words
    is_speaker = first == utterance.speaker != utterance.id
    if rest:
        is_name = is_speaker or first in (utterance.id, utterance.recording.path.stem)
        return is_name and CODE.fullmatch(first) is not None
    return is_speaker or CODE.fullmatch(first) is not None
