"""Words and phones with their times, and how sure the recognizer is of them."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats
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


def word_confidences(string: PhoneString, lattice: Lattice, scores: Scores) -> Floats:
    """[phones]: at a word's last phone, the highest posterior of that word in any of its frames.

    Wessel, Schlüter, Macherey and Ney, "Confidence measures for large vocabulary continuous speech
    recognition", here on last phones, as those are the arcs that name the words.
    """
    graph, crossings = lattice.graph, rescore(lattice, scores).crossings
    confidences = np.zeros(len(string.word))
    for index in np.flatnonzero(string.word != NONE):
        arcs = np.flatnonzero(graph.word == string.word[index])
        frames = np.arange(*string.boundaries[index : index + 2])[:, None]
        start, end = lattice.time[graph.source[arcs]], lattice.time[graph.target[arcs]]
        confidences[index] = (((start <= frames) & (frames < end)) @ crossings[arcs]).max()
    return confidences.clip(0, 1)
