"""How well an expected phone fits its frames, against the other phones that could stand there."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Ints
from dist_train.corpus.lexicon import Lexicon, phone_lexicon
from dist_train.decoding.decoder import scored_words
from dist_train.graphs.graph import NONE, Graph, NoPathError, make_graph
from dist_train.graphs.phone_string import PhoneString
from dist_train.graphs.viterbi import best_path
from dist_train.models.acoustic import with_context
from dist_train.models.scores import Scores
from dist_train.models.topology import Contexts, Topology, hmms_of
from dist_train.tasks.detection.detector import Detector


class Verdict(NamedTuple):
    score: float  # the log odds of the expected phone against the substitute
    substitute: int  # a phone, or NONE if no other fits the frames


class Judge:
    """Judges phones with one detector's model and bias."""

    def __init__(self, detector: Detector) -> None:
        recognizer = detector.recognizer
        self._scorer, self._topology = recognizer.model.scorer(), recognizer.model.topology
        self._offsets, self._scale = detector.offsets(), 1 / recognizer.weights.lm_weight
        self._spoken = spoken_phones(recognizer.grammar.lexicon)

    def verdict(self, features: Features, string: PhoneString, index: int) -> Verdict:
        """Realign a phone and its two neighbours, with it and with each other phone in its place.

        So a substitute has boundaries of its own, and triphone neighbours get it as their context.
        """
        first, end = max(index - 1, 0), min(index + 2, len(string.word))
        start, stop = string.boundaries[[first, end]]
        block, run = with_context(features, start, stop, self._scorer.context)
        plain, offsets = self._scorer.score(block).scores, self._offsets
        scores = Scores(plain.frames[run] + offsets.frames, plain.visits + offsets.visits)
        window = Contexts(*(column[first:end] for column in string.contexts))

        def best(phones: Ints) -> tuple[float, int]:
            graph = _alternatives(self._topology, window, index - first, phones)
            path = best_path(graph, scores)
            return path.score, int(graph.word[path.spans.arc[0]])

        expected = string.contexts.phone[index : index + 1]
        own, _ = best(expected)
        try:
            other, substitute = best(self._spoken[self._spoken != expected])
        except NoPathError:
            return Verdict(0.0, NONE)
        return Verdict(self._scale * (own - other), substitute)


def spoken_phones(lexicon: Lexicon) -> Ints:
    """The numbers of the phones that are neither silence nor noise."""
    phones = phone_lexicon(lexicon)
    return np.array(
        [phones.phone_ids[each] for each in scored_words(phones.words, phones)], np.int64
    )


def _alternatives(topology: Topology, window: Contexts, middle: int, phones: Ints) -> Graph:
    """A chain of the window's HMMs for each of the `phones` at `middle`, which labels its arcs."""
    if not len(phones):
        raise NoPathError("the model has no other phone")
    length, places = len(window.phone), np.arange(len(window.phone))
    left, phone, right = (
        np.where(places + side == middle, phones[:, None], column)
        for side, column in zip((-1, 0, 1), window[1:], strict=True)
    )
    hmms = hmms_of(topology, Contexts(window.place, left, phone, right)).ravel()
    inner = 1 + np.arange(len(phones) * (length - 1)).reshape(len(phones), length - 1)
    nodes = np.column_stack([np.zeros_like(phones), inner, np.full_like(phones, 1 + inner.size)])
    source, target, labels = nodes[:, :-1].ravel(), nodes[:, 1:].ravel(), phones.repeat(length)
    return make_graph(source, target, hmms, labels, np.zeros(len(hmms)), topology)
