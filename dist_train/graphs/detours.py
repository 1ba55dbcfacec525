"""The paths of a lattice that differ from the transcript's in one stretch, as another lattice."""

import numpy as np

from dist_train.common.arrays import Ints
from dist_train.graphs.graph import copy_arcs, count_nodes
from dist_train.graphs.lattice import Lattice, with_segments


def one_detour(lattice: Lattice, right: Ints) -> Lattice:
    """The paths that leave the `right` arcs once. It has the same segments as `lattice`.

    A detour ends at the first node of a right arc that it meets. Node n becomes 2n before that,
    and 2n + 1 after it, so all the detours share the right arcs' α and β.
    """
    graph, right = lattice.graph, np.unique(right)
    rejoins = np.zeros(count_nodes(graph), np.int64)
    rejoins[graph.target[right]] = 1
    leaves = np.ones(len(graph.target), np.int64)
    leaves[right] = 0
    before = 2 * graph.source, 2 * graph.target + leaves * rejoins[graph.target]
    after = 2 * graph.source[right] + 1, 2 * graph.target[right] + 1
    arcs = np.append(np.arange(len(leaves)), right)
    copies = copy_arcs(graph, arcs, *map(np.append, before, after))
    return with_segments(copies, np.repeat(lattice.time, 2))
