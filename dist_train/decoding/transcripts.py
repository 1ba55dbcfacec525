"""The part of a network that spells one transcript, at a cost that follows the transcript."""

import numpy as np

from dist_train.common.arrays import Ints, offsets
from dist_train.common.compiled import as_rows, inline, kernel, wide
from dist_train.decoding.network import Network, follow_empty
from dist_train.graphs.graph import NONE, NoPathError


def spelling(network: Network, words: Ints) -> tuple[Network, Ints]:
    """The paths that spell `words`, and the arc of `network` that each new arc copies.

    The paths keep their weights, so a numerator made this way is a true part of its denominator.
    A new node is an old one after some number of the words.
    """
    nodes = len(network.first_arc) - 1
    steps, boundaries = _walk(network, words)
    _, distinct = np.unique(steps[:, 0] * len(network.arcs) + steps[:, 2], return_index=True)
    position, source, origin = steps[distinct].T
    arcs = network.arcs[origin]
    if (goes_on := arcs["target"] != NONE).all():
        raise NoPathError("the graph has no path with these words")
    source_keys = position * nodes + source
    target_keys = (position + (arcs["pronunciation"] != NONE)) * nodes + arcs["target"]
    keys = np.union1d(source_keys, boundaries)
    arcs["target"][goes_on] = np.searchsorted(keys, target_keys[goes_on])
    first_arc = offsets(np.bincount(np.searchsorted(keys, source_keys), minlength=len(keys)))

    empty_target, empty_weight = np.full(len(keys), NONE, np.int32), np.zeros(len(keys))
    has_empty = boundaries[network.empty_target[boundaries % nodes] != NONE]
    new, old = np.searchsorted(keys, has_empty), has_empty % nodes
    empty_target[new] = np.searchsorted(keys, has_empty - old + network.empty_target[old])
    empty_weight[new] = network.empty_weight[old]
    spelled = network._replace(first_arc=first_arc.astype(np.int32), arcs=arcs)
    return spelled._replace(empty_target=empty_target, empty_weight=empty_weight), origin


@kernel
def _walk(network: Network, words: Ints) -> tuple[Ints, Ints]:
    """Rows of (words so far, source, arc), and the keys of the nodes between words."""
    nodes, arcs = len(network.first_arc) - 1, network.arcs
    steps, boundaries, pending = [(0, 0, 0)][:0], [0][:0], [0]
    for position in range(len(words) + 1):
        between, pending = pending[:0], pending
        for node in pending:
            while node != NONE and node not in between:
                between.append(node)
                node = follow_empty(network, node)[0]
        pending = pending[:0]
        for node in between:
            boundaries.append(position * nodes + node)
            for arc in range(network.first_arc[node], network.first_arc[node + 1]):
                ends = arcs[arc].target == NONE and position == len(words)
                if ends or arcs[arc].target == node:  # the second is the optional silence
                    steps.append((position, node, wide(arc)))
            if position == len(words):
                continue
            first = network.first_pronunciation
            for way in range(first[words[position]], first[words[position] + 1]):
                before, at = len(steps), node
                for link in range(network.first_phone[way], network.first_phone[way + 1]):
                    named = way if link + 1 == network.first_phone[way + 1] else NONE
                    found = _arc_with(network, at, network.phones[link], named)
                    if found == NONE:  # this history does not list the word
                        del steps[before:]
                        break
                    steps.append((position, at, found))
                    at = wide(arcs[found].target)
                else:
                    pending.append(at)
    return as_rows(steps, 3), np.array(boundaries)


@inline
def _arc_with(network: Network, node: int, phone: int, pronunciation: int) -> int:
    for index in range(network.first_arc[node], network.first_arc[node + 1]):
        arc = network.arcs[index]
        in_word = arc.target != NONE and arc.target != node
        if in_word and arc.phone == phone and arc.pronunciation == pronunciation:
            return wide(index)
    return NONE
