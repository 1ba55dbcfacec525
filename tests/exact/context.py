"""Expanding a graph of phones into a graph of cross-word triphones."""

from collections.abc import Iterator
from functools import cache
from typing import TypeAlias

import numpy as np

from dist_train.common.arrays import Ints
from dist_train.graphs.graph import NONE, Graph, count_nodes, make_graph
from dist_train.models.topology import BEGINS_WORD, ENDS_WORD, Contexts, Topology, hmms_of

Phones: TypeAlias = tuple[int, ...]
Node: TypeAlias = tuple[int, int, Phones, Phones]  # a kind, the old node, left and right phones

# The kinds, in an order in which every empty arc leads to a higher node.
_START, _EXIT, _JUNCTION, _ENTRY, _FINAL = range(5)


def with_context(phones: Graph, topology: Topology) -> Graph:
    """The same paths and weights, with each phone's HMM chosen by its neighbours.

    An old node becomes a junction for each pair of phones that meet there. Trees ask about one side
    at a time, so the contexts of an HMM are some left phones times some right ones. It therefore
    needs one arc, which empty arcs join to the junctions on either side.
    """
    lefts, rights = _neighbours(phones)
    silence, last = (topology.silence,), count_nodes(phones) - 1
    start, final = (_START, 0, (), ()), (_FINAL, last, (), ())
    links: set[tuple[Node, Node]] = {
        (start, (_JUNCTION, 0, silence, (right,))) for right in rights[0]
    }
    links |= {((_JUNCTION, last, (left,), silence), final) for left in lefts[last]}
    arcs: list[tuple[Node, Node, int, int, float]] = []

    def gate(kind: int, node: int, before: Phones, after: Phones) -> Node:
        """The node that gathers the junctions of several phones, or the only junction."""
        if len(before) == len(after) == 1:
            return _JUNCTION, node, before, after
        gathering = (kind, node, before, after)
        for junction in _junctions(node, before, after):
            links.add((gathering, junction) if kind == _EXIT else (junction, gathering))
        return gathering

    @cache
    def variants(
        place: int, before: Phones, phone: int, after: Phones
    ) -> list[tuple[int, Phones, Phones]]:
        left, right = np.array(before, np.int64), np.array(after, np.int64)
        hmms = hmms_of(topology, Contexts(np.array(place), left[:, None], np.array(phone), right))
        return [
            (
                hmm,
                tuple(left[(hmms == hmm).any(1)].tolist()),
                tuple(right[(hmms == hmm).any(0)].tolist()),
            )
            for hmm in np.unique(hmms).tolist()
        ]

    columns = (
        phones.source,
        phones.target,
        phones.hmm,
        phones.word,
        phones.weight,
        _places(phones),
    )
    for source, target, phone, word, weight, place in zip(
        *(c.tolist() for c in columns), strict=True
    ):
        if phone == NONE:
            for junction in _junctions(source, lefts[source], rights[target]):
                arcs.append((junction, (_JUNCTION, target, *junction[2:]), NONE, word, weight))
            continue
        for hmm, before, after in variants(place, lefts[source], phone, rights[target]):
            ends = gate(_ENTRY, source, before, (phone,)), gate(_EXIT, target, (phone,), after)
            arcs.append((*ends, hmm, word, weight))

    arcs += [(*link, NONE, NONE, 0.0) for link in sorted(links)]
    nodes = sorted({start, final} | {node for arc in arcs for node in arc[:2]})
    number = {node: index for index, node in enumerate(nodes)}
    source, target, hmm, word = np.array([(number[a[0]], number[a[1]], *a[2:4]) for a in arcs]).T
    return make_graph(source, target, hmm, word, np.array([arc[4] for arc in arcs]), topology)


def _junctions(node: int, before: Phones, after: Phones) -> Iterator[Node]:
    return ((_JUNCTION, node, (left,), (right,)) for left in before for right in after)


def _neighbours(phones: Graph) -> tuple[list[Phones], list[Phones]]:
    """For each node, the phones that can have come last, and those that can come next."""
    lefts, rights = np.zeros((2, count_nodes(phones), len(phones.topology.phone)), bool)
    lefts[0, phones.topology.silence] = rights[-1, phones.topology.silence] = True
    spoken = phones.hmm != NONE
    lefts[phones.target[spoken], phones.hmm[spoken]] = True
    rights[phones.source[spoken], phones.hmm[spoken]] = True
    empty = list(zip(phones.source[~spoken], phones.target[~spoken], strict=True))
    for source, target in empty:
        lefts[target] |= lefts[source]
    for source, target in reversed(empty):
        rights[source] |= rights[target]
    before, after = (
        [tuple(np.flatnonzero(row).tolist()) for row in side] for side in (lefts, rights)
    )
    return before, after


def _places(phones: Graph) -> Ints:
    ends = (phones.word != NONE) | np.isin(phones.hmm, (NONE, phones.topology.silence))
    return BEGINS_WORD * ~np.isin(phones.source, phones.target[~ends]) + ENDS_WORD * ends
