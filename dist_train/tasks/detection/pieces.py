"""Cutting an utterance into pieces, so that short N-best lists cover the errors of a long one.

Goel, Kumar and Byrne, "Segmental minimum Bayes-risk decoding for automatic speech recognition".
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Ints
from dist_train.graphs.graph import NONE, Graph
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.viterbi import best_path
from dist_train.models.scores import Scores


class Piece(NamedTuple):
    words: Ints  # of the reference
    scores: Scores


def cut_into_pieces(
    space: SearchSpace, words: Ints, scores: Scores, shortest: int, beam: float
) -> list[Piece]:
    """Cut where both the reference and the best hypothesis end a word, `shortest` frames apart."""
    ends, frames = _word_ends(space.numerator(words), scores, beam), len(scores.frames)
    cuts = [0]
    for time in np.intersect1d(ends, _word_ends(space.whole(), scores, beam)).tolist():
        if cuts[-1] + shortest <= time <= frames - shortest:
            cuts.append(time)
    spoken = np.split(words, np.searchsorted(ends, cuts[1:], side="right"))
    return [
        Piece(own, Scores(scores.frames[start:end], scores.visits))
        for own, (start, end) in zip(spoken, pairwise([*cuts, frames]), strict=True)
    ]


def _word_ends(graph: Graph, scores: Scores, beam: float) -> Ints:
    spans = best_path(graph, scores, beam).spans
    return spans.end[graph.word[spans.arc] != NONE]
