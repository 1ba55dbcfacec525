"""Joining the hypotheses of separate word detectors into sentences.

Ma, Tsao and Lee, "A study on detection based automatic speech recognition", section 4.
"""

import numpy as np

from dist_train.common.arrays import Floats, Ints, ranges
from dist_train.common.word_spans import WordSpans
from dist_train.graphs.graph import NONE, Graph, make_graph
from dist_train.graphs.nbest import n_best
from dist_train.graphs.restrict import restrict
from dist_train.graphs.viterbi import best_path
from dist_train.models.scores import NO_FRAMES
from dist_train.models.topology import monophones

# Every arc is empty, as its weight is known, so the usual searches run on no frames.
_NO_HMMS = monophones([1], 0)
NO_CUTS = np.zeros(0, np.int64)


def combination_graph(
    spans: WordSpans,
    weights: Floats,
    silence: Floats,
    overlap: int,
    averaged: bool,
    cuts: Ints = NO_CUTS,
) -> Graph:
    """Build a node for each boundary, silence between neighbours, and an arc for each hypothesis.

    `silence` scores each frame. A word may start up to `overlap` frames before the last one ended:
    where the paper steps back to its start, we copy its arc, which keeps the graph acyclic. An
    arc's `word` is the number of its hypothesis. `cuts` part utterances that lie end to end.
    """
    times = np.unique(np.concatenate(([0, len(silence)], cuts, spans.start, spans.end)))
    first, last = np.searchsorted(times, spans.start), np.searchsorted(times, spans.end)
    stop = np.minimum(np.searchsorted(times, spans.start + overlap, side="right"), last)
    copied, gaps = np.repeat(np.arange(len(first)), stop - first), np.arange(len(times) - 1)
    between = np.add.reduceat(silence, times[:-1]) / (np.diff(times) if averaged else 1)
    source = np.append(gaps, ranges(first, stop))
    return make_graph(
        source,
        np.append(gaps + 1, last[copied]),
        np.full(len(source), NONE),
        np.append(np.full(len(gaps), NONE), copied),
        np.append(between, weights[copied]),
        _NO_HMMS,
    )


def best_hypotheses(graph: Graph) -> Ints:
    chosen = graph.word[best_path(graph, NO_FRAMES).spans.arc]
    return chosen[chosen != NONE]


def best_sentences(graph: Graph, words: Ints, count: int) -> list[tuple[Ints, float]]:
    """The best distinct sentences. `words` has each hypothesis's word, or NONE to hide it."""
    found = n_best(_spelled(graph, words), NO_FRAMES, count)
    return [(each.words, float(each.score)) for each in found]


def hypotheses_of(graph: Graph, words: Ints, sentence: Ints) -> Ints:
    """The hypotheses on the best path that spells one of those sentences."""
    own, origin = restrict(_spelled(graph, words), sentence)
    return best_hypotheses(own._replace(word=graph.word[origin]))


def _spelled(graph: Graph, words: Ints) -> Graph:
    return graph._replace(word=np.append(words, NONE)[graph.word])
