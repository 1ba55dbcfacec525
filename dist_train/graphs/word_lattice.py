"""A lattice of phones as one of words, which other toolkits can read."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.graphs.graph import NONE, Graph, number_nodes


class WordLattice(NamedTuple):
    """Paths run from node 0 to the last. Arcs are sorted by source, and lead to higher nodes."""

    time: Ints  # [nodes] frame boundaries
    source: Ints
    target: Ints
    word: Ints  # NONE for a silence, or for an arc that takes no time
    acoustic: Floats  # of the arc's best sequence of states
    weight: Floats  # the graph's


def word_lattice(graph: Graph, time: Ints, acoustics: Floats) -> WordLattice:
    """Join a lattice's phones into words. Of a word's paths between two nodes, the best stays."""
    topology = graph.topology
    # For each node, the unfinished words that reach it, by the node where they began.
    begun: dict[int, dict[int, tuple[float, float]]] = defaultdict(dict)
    begun[0][0] = 0.0, 0.0
    finished: dict[tuple[int, int, int], tuple[float, float]] = {}
    for arc, (source, target, hmm, word) in enumerate(np.column_stack(graph[:4]).tolist()):
        is_silent = hmm == NONE or topology.phone[hmm] == topology.silence
        for origin, (acoustic, weight) in begun[source].items():
            longer = acoustic + acoustics[arc], weight + graph.weight[arc]
            if word != NONE or (is_silent and origin == source):
                key, begun[target][target] = (origin, target, word), (0.0, 0.0)
                finished[key] = max(finished.get(key, (-math.inf, 0)), longer, key=sum)
            else:
                so_far = begun[target].get(origin, (-math.inf, 0))
                begun[target][origin] = max(so_far, longer, key=sum)
    keys = sorted(finished)
    origins, ends, words = np.array(keys).T
    nodes, sources, targets = number_nodes(origins, ends)
    acoustic_scores, weights = np.array([finished[key] for key in keys]).T
    return WordLattice(time[nodes], sources, targets, words, acoustic_scores, weights)
