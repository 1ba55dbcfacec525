"""The part of a graph that spells one word sequence."""

import numpy as np

from dist_train.common.arrays import Ints
from dist_train.common.compiled import kernel
from dist_train.graphs.graph import NONE, Graph, NoPathError, copy_arcs, count_nodes, number_nodes


def restrict(graph: Graph, words: Ints) -> tuple[Graph, Ints]:
    """The paths that spell `words`, and the arc of `graph` that each new arc copies.

    The paths keep their weights, so a numerator made this way is a true part of its denominator.
    """
    nodes = count_nodes(graph)
    arcs, spelled = _follow(graph, words)
    source_keys = spelled * nodes + graph.source[arcs]
    target_keys = (spelled + (graph.word[arcs] != NONE)) * nodes + graph.target[arcs]
    if (len(words) + 1) * nodes - 1 not in target_keys:
        raise NoPathError("the graph has no path with these words")

    keys, source, target = number_nodes(source_keys, target_keys)
    by_target = np.argsort(target)
    first_in = np.searchsorted(target[by_target], np.arange(len(keys) + 1))
    kept = np.flatnonzero(_reaches_end(source[by_target], first_in)[target])
    kept = kept[np.argsort(source[kept], kind="stable")]  # the order that the new graph will have
    _, source, target = number_nodes(source[kept], target[kept])
    return copy_arcs(graph, arcs[kept], source, target), arcs[kept]


@kernel
def _follow(graph: Graph, words: Ints) -> tuple[Ints, Ints]:
    """Each arc that some prefix of `words` leads to, and the length of that prefix."""
    arcs, spelled = [], []
    seen_at = np.full(count_nodes(graph), NONE)
    after_word = [0]
    for position in range(len(words) + 1):
        pending, after_word = after_word, after_word[:0]
        wanted = words[position] if position < len(words) else NONE
        while pending:
            node = pending.pop()
            if seen_at[node] == position:
                continue
            seen_at[node] = position
            for arc in range(graph.first_arc[node], graph.first_arc[node + 1]):
                if graph.word[arc] == NONE:
                    pending.append(graph.target[arc])
                elif graph.word[arc] == wanted:
                    after_word.append(graph.target[arc])
                else:
                    continue
                arcs.append(arc)
                spelled.append(position)
    return np.array(arcs), np.array(spelled)


@kernel
def _reaches_end(predecessors: Ints, first_in: Ints) -> Ints:
    reaches = np.zeros(len(first_in) - 1, np.int64)
    pending = [len(reaches) - 1]
    while pending:
        node = pending.pop()
        if not reaches[node]:
            reaches[node] = 1
            for predecessor in predecessors[first_in[node] : first_in[node + 1]]:
                pending.append(predecessor)
    return reaches
