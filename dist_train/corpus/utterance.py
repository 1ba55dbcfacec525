"""What every corpus reader produces."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from dist_train.corpus.archives import Slot
from dist_train.corpus.findings import Findings
from dist_train.corpus.folding import Folding
from dist_train.corpus.lexicon import Pronunciations

NEEDS_COMMANDS = "is a command; set corpus.allow_commands=true to run it"


@dataclass(frozen=True)
class Recording:
    """An audio file, a shell command that prints one, or a matrix of features in an archive."""

    path: Path  # for a command, the folder that it runs in
    command: str | None = None
    channel: int | None = None  # if the corpus says which
    slot: Slot | None = None
    followed_by: tuple[Path, ...] = ()  # audio files that are joined to its end
    offset: int | None = None  # the byte at which its audio starts in an archive

    @property
    def clips(self) -> list["Recording"]:
        """The audio files that are joined in it, each as a recording of its own."""
        return [Recording(path) for path in (self.path, *self.followed_by)]

    def __str__(self) -> str:
        if self.followed_by:
            return " + ".join(map(str, self.clips))
        offset = self.slot.offset if self.slot else self.offset
        return self.command or (str(self.path) if offset is None else f"{self.path}:{offset}")


@dataclass(frozen=True)
class Utterance:
    id: str
    speaker: str
    recording: Recording
    words: tuple[str, ...] = ()
    start: float = 0.0  # seconds
    end: float | None = None  # None is the end of the recording
    text_place: str = ""  # "file:line", for messages
    audio_place: str = ""
    speed: float = 1.0  # played this much faster
    label: tuple[str, ...] = ()  # for a classifier, if it has one beside its transcript

    def at_speed(self, speed: float) -> "Utterance":
        """A speed-perturbed copy of the utterance, which counts as another speaker's."""
        prefix = f"speed{speed}-"
        return replace(self, id=prefix + self.id, speaker=prefix + self.speaker, speed=speed)


def whole_file(
    key: str, speaker: str, path: Path, words: Iterable[str], text_place: str, audio_place: str = ""
) -> Utterance:
    """An utterance that fills an audio file. Messages name the file, unless a list names it."""
    recording, audio_place = Recording(path.absolute()), audio_place or str(path)
    return Utterance(key, speaker, recording, tuple(words), 0.0, None, text_place, audio_place)


class Skip(NamedTuple):
    utterance: str
    reason: str


def unaligned(utterance: str, cause: object) -> Skip:
    return Skip(utterance, f"cannot be aligned with its transcript: {cause}")


@dataclass(frozen=True)
class Layout:
    """The utterances of each set, as written, and the files that were found beside them."""

    sets: dict[str, list[Utterance]]  # by split: train, and perhaps dev and test
    lexicon: Path | Pronunciations | None = None
    fillers: Path | None = None  # a second lexicon, of noises
    language_model: Path | None = None
    silence_phone: str | None = None
    noise_phones: frozenset[str] = frozenset()
    scores_silence: bool = False  # a word for the silence phone stays, like any other
    folding: Folding = field(default_factory=dict)
    has_labels: bool = False  # and no transcripts
    findings: Findings = field(default_factory=Findings)


def labelled(sets: dict[str, list[Utterance]]) -> Layout:
    """The layout of a corpus of labels. It has no lexicon, so each word is an HMM of its own."""
    words = {word for utterances in sets.values() for each in utterances for word in each.words}
    return Layout(sets, {word: [(f"<{word}>",)] for word in words}, has_labels=True)
