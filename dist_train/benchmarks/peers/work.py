"""What a peer is given to train on, in forms that are no toolkit's own."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints, members, offsets
from dist_train.corpus.lexicon import Lexicon
from dist_train.criteria.competition import Competition
from dist_train.graphs.graph import NONE, Graph, count_nodes
from dist_train.graphs.lattice import Lattice
from dist_train.models.gmm.model import GmmHmm


class PeerNetwork(NamedTuple):
    """A transcript's graph as a plain HMM, with no empty arcs. The numbers are probabilities."""

    states: Ints  # [nodes]
    start: Floats  # [nodes]
    moves: Floats  # [nodes, nodes]
    end: Floats  # [nodes]


class Work(NamedTuple):
    folder: Path
    model: GmmHmm
    lexicon: Lexicon
    features: Sequence[Features]
    networks: Sequence[PeerNetwork]
    competitions: Callable[[], Sequence[Competition[Lattice]]]  # they take time to make


def network(graph: Graph, model: GmmHmm, scale: float) -> PeerNetwork:
    """Convert a graph. Its weights are raised to 1/scale, as the peers do not scale scores."""
    odds, empty, nodes = np.exp(graph.weight / scale), graph.hmm == NONE, count_nodes(graph)
    skips = np.zeros((nodes, nodes))
    np.add.at(skips, (graph.source[empty], graph.target[empty]), odds[empty])
    reach = np.eye(nodes)
    for node in range(nodes):  # empty arcs lead to higher nodes
        reach[:, node] += reach @ skips[:, node]

    hmm, source, target = graph.hmm[~empty], graph.source[~empty], graph.target[~empty]
    states = model.topology.states[members(model.topology.first, hmm)]
    first = offsets(np.diff(model.topology.first)[hmm])
    entries, exits, stay = first[:-1], first[1:] - 1, model.self_loops[states]
    moves, (start, end) = np.eye(len(states), k=1), np.zeros((2, len(states)))
    moves[exits] = 0
    moves[np.ix_(exits, entries)] = reach[np.ix_(target, source)] * odds[~empty]
    start[entries], end[exits] = reach[0, source] * odds[~empty], reach[target, -1]
    return PeerNetwork(states, start, np.diag(stay) + (1 - stay[:, None]) * moves, (1 - stay) * end)
