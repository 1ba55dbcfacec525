"""A free loop of words in which some are sought: finding them, and by how much they win."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.common.word_spans import WordSpans
from dist_train.graphs.graph import Graph, NoPathError, used_states
from dist_train.graphs.phone_string import phone_string, word_spans
from dist_train.graphs.restrict import restrict
from dist_train.graphs.summed import Summed
from dist_train.graphs.viterbi import best_path
from dist_train.models.scores import Scores

BEAM = 250.0  # in unscaled log likelihood, beyond any favour
UNOPPOSED = 1000.0  # the log-likelihood ratio of a word in frames that nothing else fits


class Candidates(NamedTuple):
    spans: WordSpans
    likelihoods: Floats  # of each word's best path through its own frames
    log_ratios: Floats  # the same, less that of the best path there without the word


class KeywordNetwork:
    """A keyword search. `favour` is added in the search alone, to propose narrow losers too."""

    def __init__(self, loop: Graph, keywords: Sequence[int], favour: Mapping[int, float]) -> None:
        self.keywords, self.states = np.array(keywords, np.int64), used_states(loop)
        self._beam = BEAM + max([0, *favour.values()])
        added = np.array([favour.get(word, 0.0) for word in loop.word.tolist()])
        self._eager = loop._replace(weight=loop.weight + added)
        self._loop = loop
        self._alone = {word: restrict(loop, np.array([word]))[0] for word in keywords}

    def search(self, scores: Scores) -> WordSpans:
        try:
            string = phone_string(self._eager, best_path(self._eager, scores, self._beam))
        except NoPathError:
            return WordSpans(*np.empty((3, 0), np.int64))
        spans = word_spans(string, self._loop.topology.silence)
        return spans.only((spans.word[:, None] == self.keywords).any(axis=1))

    def find(self, scores: Scores) -> Candidates:
        spans = self.search(scores)
        own, log_ratios = np.empty((2, len(spans.word)))
        for index, (word, start, end) in enumerate(spans.rows()):
            inside = Scores(scores.frames[start:end], scores.visits)
            own[index] = best_path(self._alone[word], inside, self._beam).score
            try:
                competitor = best_path(self._without(word), inside, self._beam)
                log_ratios[index] = own[index] - competitor.score
            except NoPathError:
                log_ratios[index] = UNOPPOSED
        return Candidates(spans, own, log_ratios)

    def contest(self, word: int, frames: slice) -> list[Summed]:
        """The best paths with and without the word, which give its log-likelihood ratio."""
        graphs = self._alone[word], self._without(word)
        return [Summed(graph, self._beam, counts="best", frames=frames) for graph in graphs]

    def _without(self, word: int) -> Graph:
        loop = self._loop
        return loop._replace(weight=np.where(loop.word == word, -np.inf, loop.weight))
