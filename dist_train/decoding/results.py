"""What a trained model gives for an utterance, in the form that all tasks share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.errors import Problems
from dist_train.common.word_spans import WordSpans
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.timed import Timed
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.decoder import Decoder, Decoding
from dist_train.graphs.graph import NONE
from dist_train.graphs.phone_string import PhoneString, word_spans
from dist_train.graphs.word_lattice import WordLattice
from dist_train.models.scores import ScoreStream


class Clock(NamedTuple):
    lexicon: Lexicon
    shift: float  # seconds from one frame to the next

    def phones(self, string: PhoneString) -> list[Timed]:
        times, names = string.boundaries * self.shift, self.lexicon.phones
        return [Timed(names[p], *times[i : i + 2]) for i, p in enumerate(string.contexts.phone)]

    def words(self, string: PhoneString, confidences: Floats | None = None) -> list[Timed]:
        spans = word_spans(string, self.lexicon.phone_ids[self.lexicon.silence])
        sure = None if confidences is None else confidences[string.word != NONE]
        return self.timed(spans, sure)

    def spoken(self, words: list[Timed]) -> list[Timed]:
        return [word for word in words if word.label not in self.lexicon.fillers]

    def timed(self, spans: WordSpans, confidences: Floats | None = None) -> list[Timed]:
        sure = [None] * len(spans.word) if confidences is None else confidences.tolist()
        return [
            Timed(self.lexicon.words[word], start * self.shift, end * self.shift, each)
            for (word, start, end), each in zip(spans.rows(), sure, strict=True)
        ]


class Presence(NamedTuple):
    """The posteriors of a lattice's words, at their last phones: those are the arcs that name them.

    Wessel, Schlüter, Macherey and Ney, "Confidence measures for large vocabulary continuous speech
    recognition".
    """

    word: Ints
    start: Ints
    end: Ints
    posterior: Floats

    def peak(self, words: Sequence[int], start: int, end: int) -> float:
        """The highest posterior of these words together, in any of these frames."""
        arcs, frames = np.isin(self.word, words), np.arange(start, end)[:, None]
        covers = (self.start[arcs] <= frames) & (frames < self.end[arcs])
        return min(float((covers @ self.posterior[arcs]).max()), 1.0)

    def confidences(self, string: PhoneString) -> Floats:
        """Each word's confidence, at its last phone, in an array of [phones]."""
        confidences = np.zeros(len(string.word))
        for i in np.flatnonzero(string.word != NONE):
            confidences[i] = self.peak([string.word[i]], *string.boundaries[i : i + 2])
        return confidences


def word_presence(decoding: Decoding) -> Presence:
    assert decoding.lattice
    graph, time, _ = decoding.lattice
    arcs = np.flatnonzero(graph.word != NONE)
    start, end = time[graph.source[arcs]], time[graph.target[arcs]]
    return Presence(graph.word[arcs], start, end, decoding.posteriors()[arcs])


class DecodingResult(NamedTuple):
    """The words of one utterance, and more on demand. A model may lack times and lattices."""

    words: Callable[[], list[str]]
    n_best: Callable[[int], list[tuple[list[str], float]]]
    timed: Callable[[], list[Timed]] | None = None
    lattice: Callable[[float], WordLattice | None] | None = None  # within a beam


Transcribed: TypeAlias = Iterator[tuple[str, DecodingResult]]  # with the utterances' ids


class Transcriber(Protocol):
    """A trained model that `decode` can run."""

    has_times: ClassVar[bool]

    def transcribe(self, utterances: Sequence[Utterance], problems: Problems) -> Transcribed:
        """Decode the usable utterances, and add the others to `problems`."""


def decoded(decoder: Decoder, clock: Clock, scores: ScoreStream) -> DecodingResult:
    decoding = Decoding(decoder, scores)

    def timed() -> list[Timed]:
        if (string := decoding.phones()) is None:
            return []
        return clock.spoken(clock.words(string, word_presence(decoding).confidences(string)))

    return DecodingResult(decoding.words, decoding.n_best, timed, decoding.word_lattice)


def joined(sections: Iterable[tuple[float, DecodingResult]]) -> DecodingResult:
    """One result from those of a recording's sections, each given with its length in seconds.

    It has only the best sentence, so that no section's lattice need be kept.
    """
    timed, score, now = list[Timed](), 0.0, 0.0
    for seconds, result in sections:
        assert result.timed
        timed += [w._replace(start=now + w.start, end=now + w.end) for w in result.timed()]
        score, now = score + sum(each for _, each in result.n_best(1)), now + seconds
    words = [each.label for each in timed]
    return DecodingResult(lambda: words, lambda _: [(words, score)], lambda: timed)
