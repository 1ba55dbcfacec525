"""Words and phones with their times, and how sure the recognizer is of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.timed import Timed
from dist_train.graphs.graph import NONE
from dist_train.graphs.lattice import Lattice, rescore
from dist_train.graphs.phone_string import PhoneString
from dist_train.models.scores import Scores


class Clock(NamedTuple):
    lexicon: Lexicon
    shift: float  # seconds from one frame to the next

    def phones(self, string: PhoneString) -> list[Timed]:
        times, names = string.boundaries * self.shift, self.lexicon.phones
        return [Timed(names[p], *times[i : i + 2]) for i, p in enumerate(string.contexts.phone)]

    def words(self, string: PhoneString, confidences: Floats | None = None) -> list[Timed]:
        """A word runs from the first phone after the last word that is not an optional silence."""
        times, silence = (
            string.boundaries * self.shift,
            self.lexicon.phone_ids[self.lexicon.silence],
        )
        words, first = [], 0
        for index, (phone, word) in enumerate(zip(string.contexts.phone, string.word, strict=True)):
            if word != NONE:
                sure = None if confidences is None else float(confidences[index])
                words.append(Timed(self.lexicon.words[word], times[first], times[index + 1], sure))
            if word != NONE or (index == first and phone == silence):
                first = index + 1
        return words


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
        """[phones], set at each word's last."""
        confidences = np.zeros(len(string.word))
        for i in np.flatnonzero(string.word != NONE):
            confidences[i] = self.peak([string.word[i]], *string.boundaries[i : i + 2])
        return confidences


def word_presence(lattice: Lattice, scores: Scores) -> Presence:
    graph, crossings = lattice.graph, rescore(lattice, scores).crossings
    return Presence(graph.word, lattice.time[graph.source], lattice.time[graph.target], crossings)
