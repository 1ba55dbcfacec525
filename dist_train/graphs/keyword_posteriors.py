"""The keywords that a lattice proposes, and their posterior odds."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.word_spans import WordSpans
from dist_train.graphs.graph import NONE, Graph, count_nodes

# A pruned lattice cannot show that a word is certain. This stands for the paths that it has lost.
PRUNED_SHARE = math.exp(-10.0)


class Proposals(NamedTuple):
    """Keywords with their frames. Each is the last phone's arcs of all its paths in that place."""

    spans: WordSpans
    arcs: Ints
    owner: Ints  # [arcs] index into `spans`

    def log_odds(self, crossings: Floats) -> tuple[Floats, Floats]:
        """Each proposal's log posterior odds, and their derivative by its posterior.

        `crossings` holds the posterior of every arc of the lattice.
        """
        summed = np.bincount(self.owner, crossings[self.arcs], len(self.spans.word))
        own = np.minimum(summed, 1.0)  # a path that repeats the keyword may count twice
        with_word, without = own + PRUNED_SHARE, 1 - own + PRUNED_SHARE
        return np.log(with_word / without), (summed < 1) * (1 / with_word + 1 / without)


def propose(graph: Graph, time: Ints, crossings: Floats, keywords: Ints) -> Proposals:
    """Group a lattice's keywords, in the order of time.

    The likeliest arc gives a proposal its frames, and takes all of its word that span their middle.
    """
    arcs = np.flatnonzero(np.isin(graph.word, keywords))
    arcs = arcs[np.argsort(-crossings[arcs], kind="stable")]
    starts = _word_starts(graph, time, crossings, arcs)
    each = WordSpans(graph.word[arcs], starts, time[graph.target[arcs]])
    leader = np.full(len(arcs), NONE)
    while len(free := np.flatnonzero(leader == NONE)):  # each word gets one proposal in a round
        _, first, of_word = np.unique(each.word[free], return_index=True, return_inverse=True)
        best = free[first[of_word]]
        middle = (each.start[best] + each.end[best]) // 2
        spanning = (each.start[free] <= middle) & (middle < each.end[free])
        leader[free[spanning]] = best[spanning]
    keys, owner = np.unique(starts[leader] * len(arcs) + leader, return_inverse=True)
    return Proposals(each.only(keys % max(len(arcs), 1)), arcs, owner)


def _word_starts(graph: Graph, time: Ints, crossings: Floats, arcs: Ints) -> Ints:
    """The first frame of the word that each of these arcs ends, by the likeliest arcs before it."""
    likeliest, order = np.zeros(count_nodes(graph), np.int64), np.argsort(crossings, kind="stable")
    likeliest[graph.target[order]] = order  # of the arcs into a node, the last one stays
    spoken = (graph.hmm != NONE) & (graph.topology.phone[graph.hmm] != graph.topology.silence)
    node = graph.source[arcs]
    starts = time[node]
    while node.any():  # all words step back together; one that is complete waits at node 0
        before = likeliest[node]
        inside = (node > 0) & (graph.word[before] == NONE)
        node = np.where(inside, graph.source[before], 0)
        starts = np.where(inside & spoken[before], time[node], starts)
    return starts
