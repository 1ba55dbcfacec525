"""The part of a graph that spells one word sequence."""

import numpy as np

from dist_train.common.arrays import Ints, offsets
from dist_train.common.compiled import kernel
from dist_train.graphs.graph import NONE, Graph, NoPathError, copy_arcs, count_nodes, number_nodes


def restrict(graph: Graph, words: Ints) -> tuple[Graph, Ints]:
    """The paths that spell `words`, and the arc of `graph` that each new arc copies.

    The paths keep their weights, so a numerator made this way is a true part of its denominator.
    """
    nodes = count_nodes(graph)
    arcs, spelled = _follow_back(graph, words)
    source_keys = (spelled - (graph.word[arcs] != NONE)) * nodes + graph.source[arcs]
    if 0 not in source_keys:
        raise NoPathError("the graph has no path with these words")

    order = np.lexsort((arcs, source_keys))  # the order that the new graph will have
    arcs, target_keys = arcs[order], (spelled * nodes + graph.target[arcs])[order]
    keys, source, target = number_nodes(source_keys[order], target_keys)
    kept = _reachable(offsets(np.bincount(source, minlength=len(keys))), target)[source] > 0
    _, source, target = number_nodes(source[kept], target[kept])
    return copy_arcs(graph, arcs[kept], source, target), arcs[kept]


@kernel
def _follow_back(graph: Graph, words: Ints) -> tuple[Ints, Ints]:
    """Each arc that leads on to some ending of `words`, and how many words come before that.

    A word is named on its last arc, so going backward never strays into the other words.
    """
    last_in, previous_in = np.full(count_nodes(graph), NONE), np.empty(len(graph.target), np.int64)
    for arc, target in enumerate(graph.target):
        previous_in[arc], last_in[target] = last_in[target], arc
    arcs, spelled = [], []
    seen_at = np.full(count_nodes(graph), NONE)
    before_word = [count_nodes(graph) - 1]
    for position in range(len(words), -1, -1):
        pending, before_word = before_word, before_word[:0]
        wanted = words[position - 1] if position else NONE
        while pending:
            node = pending.pop()
            arc = NONE if seen_at[node] == position else last_in[node]
            seen_at[node] = position
            while arc != NONE:
                if graph.word[arc] in (NONE, wanted):
                    (pending if graph.word[arc] == NONE else before_word).append(graph.source[arc])
                    arcs.append(arc)
                    spelled.append(position)
                arc = previous_in[arc]
    return np.array(arcs), np.array(spelled)


@kernel
def _reachable(first_arc: Ints, target: Ints) -> Ints:
    reached = np.zeros(len(first_arc) - 1, np.int64)
    pending = [0]
    while pending:
        node = pending.pop()
        if not reached[node]:
            reached[node] = 1
            for following in target[first_arc[node] : first_arc[node + 1]]:
                pending.append(following)
    return reached
