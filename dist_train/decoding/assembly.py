"""Joining arcs of a network, each with its HMM, into a graph or a lattice."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import as_rows, kernel, wide
from dist_train.decoding.contexts import Hmms, as_context, hmm_between, may_follow
from dist_train.decoding.network import Network, arc_sources, ending_weight, follow_empty, words_of
from dist_train.graphs.graph import NONE, Graph, NoPathError, make_graph, number_nodes
from dist_train.models.topology import Topology


class Phones(NamedTuple):
    """Arcs of a network, each with an HMM for the frames from `start` to before `end`."""

    arc: Ints
    hmm: Ints
    start: Ints
    end: Ints


class Assembled(NamedTuple):
    graph: Graph
    time: Ints  # [nodes]
    origin: Ints  # [arcs] index into the phones, or NONE for an empty arc


def expand(network: Network, hmms: Hmms, topology: Topology) -> Graph:
    """The network's paths and weights, with each phone's HMM chosen by its neighbours."""
    arc, hmm = _variants(network, hmms).T
    return assemble(network, hmms, topology, Phones(arc, hmm, 0 * arc, 0 * arc)).graph


def assemble(
    network: Network, hmms: Hmms, topology: Topology, phones: Phones, partial: bool = False
) -> Assembled:
    """Every path that the phones make. A `partial` one need not end its sentence.

    Phones that start at one node and time, and can follow the same HMMs, share an entry. Those
    that end alike share an exit. An empty arc joins each exit to each entry that may follow it.
    """
    arcs, nodes, classes = network.arcs[phones.arc], len(network.first_arc) - 1, len(hmms.length)
    # In the order of these keys, every empty arc leads to a higher node.
    exit_keys = 2 * (phones.end * nodes + arcs["target"]) * classes + hmms.right_class[phones.hmm]
    entry_keys = (2 * (phones.start * nodes + arc_sources(network, phones.arc)) + 1) * classes
    entry_keys += hmms.left_class[phones.hmm]
    exits, exiting = np.unique(np.append(0, exit_keys), return_index=True)  # the first is the start
    entries, entering, entry = np.unique(entry_keys, return_index=True, return_inverse=True)
    frames = int(phones.end.max(initial=0))
    exit_hmms, entry_hmms = np.append(hmms.silence, phones.hmm)[exiting], phones.hmm[entering]
    links, weight = _link(network, hmms, exits, exit_hmms, entries, entry_hmms, frames, partial)
    source_keys, target = exits[links[:, 0]], links[:, 1]
    if not np.any(target == len(entries)):
        raise NoPathError("no path ends its sentence")

    # An entry with one way in is that way's exit, so most phones inside words meet directly.
    entries = np.append(entries, 2 * (frames + 1) * nodes * classes - 1)  # the final node
    merged = (np.bincount(target)[target] == 1) & (target < len(entries) - 1)
    entries[target[merged]], entry_weight = source_keys[merged], np.zeros(len(entries))
    entry_weight[target[merged]] = weight[merged]
    keys, source, target = number_nodes(
        np.append(entries[entry], source_keys[~merged]),
        np.append(exit_keys, entries[target[~merged]]),
    )
    none, order = np.full(np.sum(~merged), NONE), np.argsort(source, kind="stable")
    graph = make_graph(
        source,
        target,
        np.append(phones.hmm, none),
        np.append(words_of(network, arcs["pronunciation"]), none),
        np.append(arcs["weight"] + entry_weight[entry], weight[~merged]),
        topology,
    )
    origin = np.append(np.arange(len(arcs)), none)[order]
    return Assembled(graph, keys // (2 * nodes * classes), origin)


@kernel
def _link(
    network: Network,
    hmms: Hmms,
    exits: Ints,
    exit_hmms: Ints,
    entries: Ints,
    entry_hmms: Ints,
    frames: int,
    partial: bool,
) -> tuple[Ints, Floats]:
    """Rows of (exit, entry), and their weights. The entry after the last is the final node."""
    nodes, classes = len(network.first_arc) - 1, len(hmms.length)
    links, weights = [(0, 0)][:0], [0.0][:0]
    for index, hmm in enumerate(exit_hmms):
        time, node = divmod(exits[index] // (2 * classes), nodes)
        may_end, weight = time == frames and may_follow(hmms, hmm, hmms.silence), 0.0
        if partial and time == frames:
            links.append((index, len(entries)))
            weights.append(0.0)
            continue
        while node != NONE:
            lowest = (2 * (time * nodes + node) + 1) * classes
            entry = np.searchsorted(entries, lowest)
            while entry < len(entries) and entries[entry] < lowest + classes:
                if may_follow(hmms, hmm, entry_hmms[entry]):
                    links.append((index, entry))
                    weights.append(weight)
                entry += 1
            ending = ending_weight(network, node) if may_end else -np.inf
            if ending > -np.inf:
                links.append((index, len(entries)))
                weights.append(weight + ending)
            node, step = follow_empty(network, node)
            weight += step
    return as_rows(links, 2), np.array(weights)


@kernel
def _variants(network: Network, hmms: Hmms) -> Ints:
    """Rows of (arc, HMM), for each HMM that the phones around an arc can give it."""
    nodes, contexts, arcs = len(network.first_arc) - 1, hmms.lefts.shape[1], network.arcs
    lefts, rights = np.zeros((nodes, contexts), np.bool_), np.zeros((nodes, contexts), np.bool_)
    lefts[0, hmms.phone[hmms.silence]] = True
    for node in range(nodes):
        for arc in arcs[network.first_arc[node] : network.first_arc[node + 1]]:
            rights[node, as_context(hmms, arc.phone)] = True
            if arc.target != NONE:
                lefts[arc.target, as_context(hmms, arc.phone)] = True
    having_empty = np.flatnonzero(network.empty_target != NONE)
    for source in having_empty:
        for context in range(contexts):
            lefts[network.empty_target[source], context] |= lefts[source, context]
    for source in having_empty[::-1]:
        for context in range(contexts):
            rights[source, context] |= rights[network.empty_target[source], context]

    variants, last_arc = [(0, 0)][:0], np.full(len(hmms.length), NONE)
    for node in range(nodes):
        for index in range(network.first_arc[node], network.first_arc[node + 1]):
            arc = arcs[index]
            for left in range(contexts if arc.target != NONE else 0):
                for right in range(contexts if lefts[node, left] else 0):
                    hmm = hmm_between(hmms, arc.place, left, arc.phone, right)
                    if rights[arc.target, right] and last_arc[hmm] != index:
                        last_arc[hmm] = index
                        variants.append((wide(index), wide(hmm)))
    return as_rows(variants, 2)
