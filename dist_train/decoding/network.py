"""The network: a lexicon and a language model, composed into one acceptor of phones."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Int32s, Ints, Records
from dist_train.common.compiled import inline, wide
from dist_train.graphs.graph import NONE

# One record for each arc, because a search that reads one field reads them all.
ARC = np.dtype(
    [
        ("weight", np.float64),  # log probability
        ("target", np.int32),  # NONE ends the sentence; such an arc takes no time
        ("phone", np.int32),  # at the sentence's end, silence
        ("place", np.int32),  # in its word
        ("pronunciation", np.int32),  # set on the last arc of a word
    ]
)


class Network(NamedTuple):
    """Paths start at node 0. It names no HMM, so one network serves every acoustic model.

    A node's arcs are sorted by weight, best first. A node between words may also have one empty
    arc, to a higher node: past the optional silence, or backing off to a shorter history.
    """

    first_arc: Int32s  # [nodes + 1] offsets
    arcs: Records  # of `ARC`
    empty_target: Int32s  # [the first nodes] or NONE; later nodes have no empty arc
    empty_weight: Floats
    first_pronunciation: Ints  # [the lexicon's words + 1] offsets
    word: Ints  # [pronunciations]
    log_probability: Floats  # [pronunciations] given the word
    first_phone: Ints  # [pronunciations + 1] offsets into `phones`
    phones: Ints


@inline
def follow_empty(network: Network, node: int) -> tuple[int, float]:
    """The target and the weight of the node's empty arc; the target is NONE if it has none."""
    if node >= len(network.empty_target):
        return NONE, 0.0
    return wide(network.empty_target[node]), network.empty_weight[node]


@inline
def ending_weight(network: Network, node: int) -> float:
    """The weight of the node's own arc that ends the sentence, or minus infinity."""
    if node < len(network.empty_target):
        for arc in range(network.first_arc[node], network.first_arc[node + 1]):
            if network.arcs[arc].target == NONE:
                return network.arcs[arc].weight
    return -np.inf


def arc_sources(network: Network, arcs: Ints) -> Ints:
    return np.searchsorted(network.first_arc, arcs.astype(np.int32), "right") - 1


def words_of(network: Network, pronunciations: Ints) -> Ints:
    """The word of each pronunciation, and NONE for NONE."""
    words, named = np.full(len(pronunciations), NONE), pronunciations != NONE
    words[named] = network.word[pronunciations[named]]
    return words


def reweighted(network: Network, factor: float, word_penalty: float) -> Network:
    """A copy in which a path weighs `factor` times its weight less the penalty for each word."""
    arcs = network.arcs.copy()
    arcs["weight"] = factor * (arcs["weight"] - word_penalty * (arcs["pronunciation"] != NONE))
    order = np.lexsort((-arcs["weight"], arc_sources(network, np.arange(len(arcs)))))
    return network._replace(arcs=arcs[order], empty_weight=factor * network.empty_weight)
