"""Transcribed stretches of audio, and the ids and speakers that they get from their files."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from dist_train.corpus.findings import note
from dist_train.corpus.layouts.sets import split_of
from dist_train.corpus.utterance import Recording, Utterance

NO_SPEAKER = re.compile(r"(wav|wave|flac|mp3|sph|audio|clip|recording|data)s?(\d.*|_.*)?", re.I)
SEXES = ("female", "male")


class Passage(NamedTuple):
    """What a list or a transcript file says of a recording, or of a part of it."""

    place: str  # "file:line", for messages
    text: str
    speaker: str = ""
    start: float = 0.0  # seconds
    end: float | None = None
    channel: int | None = None
    id: str = ""
    is_alone: bool = False  # in its recording, so that its id needs no times

    def utterance(self, audio: Path, name: str, speaker: str = "") -> Utterance:
        """The utterance in the file `audio`, which is called `name` and may be a `speaker`'s."""
        start, end = self.start, self.end
        times = f"@{start:.3f}-{'' if end is None else f'{end:.3f}'}"
        key = name + times if (start or end) and not self.is_alone else name
        # Without a speaker, segments of one recording must not fall on both sides of a split.
        key, speaker = (
            " ".join(e.split()) for e in (self.id or key, self.speaker or speaker or name)
        )
        recording, words = (
            Recording(audio.absolute(), channel=self.channel),
            tuple(self.text.split()),
        )
        return Utterance(key, speaker, recording, words, start, end, self.place, self.place)


def checked_times(start: float, end: float | None) -> tuple[float, float | None]:
    if start < 0 or (end is not None and end <= start):
        raise ValueError("a segment should have 0 <= start < end")
    return start, end


def folder_speaker(audio: PurePosixPath) -> str:
    """The folder on an audio file's path that is its speaker's, if one is."""
    folders = [
        each for each in audio.parts[:-1] if not (NO_SPEAKER.fullmatch(each) or split_of(each))
    ]
    if len(folders) > 1:
        for index, name in enumerate(folders[:-1]):
            if name.lower() in SEXES:  # as in M-AILABS, where a folder for each book follows
                return folders[index + 1]
            if re.match(rf"{re.escape(name)}[-_]{re.escape(folders[index + 1])}[-_]", audio.name):
                return name  # SPEAKER/BOOK/SPEAKER_BOOK_N, as in MLS
    return folders[-1] if folders else ""


def as_utterances(found: Sequence[tuple[Passage, Path, str, str]]) -> list[Utterance]:
    """Make utterances of passages, each with its audio file, its name and its folder's speaker."""
    # A tier that has one name in the files of all speakers does not name a speaker.
    if len({each[0].speaker for each in found}) == 1 < len({each[3] for each in found}):
        return [each[0]._replace(speaker="").utterance(*each[1:]) for each in found]
    return [each[0].utterance(*each[1:]) for each in found]


def with_speakers_in_ids(utterances: list[Utterance]) -> list[Utterance]:
    """Where speakers number their utterances alike, put each one's name before the ids.

    A stray repeat in a list is a slip, so it stays, to be reported.
    """
    uses = Counter(each.id for each in utterances)
    repeats = [each for each in utterances if uses[each.id] > 1]
    if len({(each.id, each.speaker) for each in repeats}) < len(repeats) or not repeats:
        return utterances
    sources = {
        (each.recording, each.start, each.speaker if "@" in each.id else "") for each in repeats
    }
    are_named = len({each.speaker for each in utterances}) < len(utterances)
    is_rule = are_named and 2 * len(repeats) > len(utterances)
    by_file = all(each.recording.path.stem in each.id for each in repeats)
    if len(sources) < len(repeats) or not (is_rule or by_file):
        return utterances
    note("Ids repeat across speakers, so those ids start with the speaker.")
    return [replace(u, id=f"{u.speaker}/{u.id}") if uses[u.id] > 1 else u for u in utterances]
