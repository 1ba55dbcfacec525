"""The graph: a weighted acceptor whose arcs are whole HMMs."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints, members, offsets
from dist_train.common.compiled import inline, kernel
from dist_train.models.topology import Topology

NONE = -1  # no HMM, no word, no token


class NoPathError(Exception):
    """No path through the graph fits the frames."""


class Graph(NamedTuple):
    """Paths run from node 0 to the last node. Arcs are sorted by source.

    An arc with an HMM takes at least one frame for each state. An empty arc, which has none,
    takes no time and leads to a higher node, so one sweep over the nodes follows them all.
    """

    source: Ints
    target: Ints
    hmm: Ints
    word: Ints  # set on the last arc of a word
    weight: Floats  # log probability
    first_arc: Ints  # [nodes + 1] offsets
    topology: Topology


class Spans(NamedTuple):
    """Arcs of a graph, placed in time: each covers the frames from `start` to before `end`."""

    arc: Ints
    start: Ints
    end: Ints


def make_graph(
    source: Ints, target: Ints, hmm: Ints, word: Ints, weight: Floats, topology: Topology
) -> Graph:
    """Build a graph from arcs in any order. They are sorted, stably, by source."""
    if np.any((hmm == NONE) & (target <= source)):
        raise ValueError("an empty arc must lead to a higher node")
    nodes = max(source.max(), target.max()) + 1
    order = np.argsort(source, kind="stable")
    first_arc = offsets(np.bincount(source, minlength=nodes))
    return Graph(
        source[order], target[order], hmm[order], word[order], weight[order], first_arc, topology
    )


def copy_arcs(graph: Graph, arcs: Ints, source: Ints, target: Ints) -> Graph:
    """A graph of copies of `arcs` between new nodes."""
    return make_graph(
        source, target, graph.hmm[arcs], graph.word[arcs], graph.weight[arcs], graph.topology
    )


def number_nodes(source_keys: Ints, target_keys: Ints) -> tuple[Ints, Ints, Ints]:
    """Number nodes in the order of their keys: (key of each node, sources, targets)."""
    keys, nodes = np.unique(np.concatenate((source_keys, target_keys)), return_inverse=True)
    return keys, nodes[: len(source_keys)], nodes[len(source_keys) :]


def with_word_penalty(graph: Graph, penalty: float) -> Graph:
    return graph._replace(weight=graph.weight - penalty * (graph.word != NONE))


def used_states(graph: Graph) -> Ints:
    hmms = np.unique(graph.hmm[graph.hmm != NONE])
    return np.unique(graph.topology.states[members(graph.topology.first, hmms)])


@inline
def count_nodes(graph: Graph) -> int:
    return len(graph.first_arc) - 1


@kernel
def arc_scores(graph: Graph, visit_scores: Floats) -> Floats:
    """What crossing each arc scores apart from its frames: its weight, and a visit per state."""
    first, states = graph.topology.first, graph.topology.states
    scores = graph.weight.copy()
    for arc, hmm in enumerate(graph.hmm):
        if hmm != NONE:
            for link in range(first[hmm], first[hmm + 1]):
                scores[arc] += visit_scores[states[link]]
    return scores


@kernel
def count_visits(graph: Graph, crossings: Floats, num_states: int) -> Floats:
    """The transpose of `arc_scores`: visits per state, from crossings per arc."""
    first, states = graph.topology.first, graph.topology.states
    visits = np.zeros(num_states)
    for arc, hmm in enumerate(graph.hmm):
        if hmm != NONE:
            for link in range(first[hmm], first[hmm + 1]):
                visits[states[link]] += crossings[arc]
    return visits
