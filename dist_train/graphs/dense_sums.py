"""The sum over all paths of a graph in which any state may be alive, in bounded memory.

A loop of phones has little to prune, so there are no tokens: a frame is a few sweeps over flat
arrays. The forward values of a long utterance are kept only at the starts of blocks, and are made
again for the backward pass.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, members, offsets
from dist_train.common.compiled import inline, kernel
from dist_train.graphs.forward_backward import NEGLIGIBLE_POSTERIOR, PathSum
from dist_train.graphs.graph import NONE, Graph, NoPathError, count_nodes
from dist_train.graphs.semiring import (
    LOG,
    PROBABILITY,
    from_log,
    plus,
    times,
    to_log,
    to_probability,
    zero,
)
from dist_train.models.scores import Posteriors, Scores

MOST_VALUES = 2**23  # forward values that are held at once: 64 MB
NEGLIGIBLE = math.log(NEGLIGIBLE_POSTERIOR)

Indices = NDArray[np.uint32]  # unsigned, which spares the kernels a test for negative ones


class DenseGraph(NamedTuple):
    """A graph whose arcs share one *chain* of states if they have one HMM and one target."""

    first_empty: Indices  # [nodes + 1] offsets of the empty arcs, by their source
    empty_target: Indices
    empty_value: Floats  # its weight, which the kernels get in their semiring
    entry_source: Indices  # [arcs with an HMM]
    entry_link: Indices  # the first of its chain
    entry_value: Floats
    exit_link: Indices  # [chains] the last of each
    exit_target: Indices
    states: Indices  # [links] of all chains in a row
    inner: Indices  # the links that are not the first of their chain

    @classmethod
    def of(cls, graph: Graph) -> "DenseGraph":
        empty, nodes, topology = graph.hmm == NONE, count_nodes(graph), graph.topology
        keys = graph.hmm[~empty] * nodes + graph.target[~empty]
        distinct, chain = np.unique(keys, return_inverse=True)
        hmm, target = np.divmod(distinct, nodes)
        first = offsets(np.diff(topology.first)[hmm])
        columns = (
            offsets(np.bincount(graph.source[empty], minlength=nodes)),
            graph.target[empty],
            graph.weight[empty],
            graph.source[~empty],
            first[chain],
            graph.weight[~empty],
            first[1:] - 1,
            target,
            topology.states[members(topology.first, hmm)],
            np.delete(np.arange(first[-1]), first[:-1]),
        )
        typed: list[Any] = [c.astype(np.uint32) if c.dtype.kind == "i" else c for c in columns]
        return cls(*typed)


def dense_forward_backward(graph: DenseGraph, scores: Scores, in_logs: bool = False) -> PathSum:
    """Sum in probabilities, which is quicker, or else in logarithms.

    A graph that is no loop needs those from the start: its best path may lie far behind for long.
    """
    for semiring in (LOG,) if in_logs else (PROBABILITY, LOG):
        if found := _sum(graph, scores, semiring):
            return found
    raise NoPathError(f"no path fits its {len(scores.frames)} frames")


def _sum(graph: DenseGraph, scores: Scores, semiring: int) -> PathSum | None:
    def valued(logs: Floats) -> Floats:
        return np.exp(logs) if semiring == PROBABILITY else logs

    frames, links, peaks = len(scores.frames), len(graph.states), scores.frames.max(axis=1)
    emissions, visits = valued(scores.frames - peaks[:, None]), valued(scores.visits)[graph.states]
    graph = graph._replace(
        empty_value=valued(graph.empty_value), entry_value=valued(graph.entry_value)
    )
    block = min(max(MOST_VALUES // links, math.isqrt(frames), 1), frames)
    blocks = [slice(start, start + block) for start in range(0, frames, block)]
    alpha, scales, nothing = np.empty((block + 1, links)), np.empty(frames), zero(semiring)
    kept, ending = [np.full(links, nothing)], nothing

    def forward(index: int) -> float:
        own, alpha[0] = blocks[index], kept[index]
        return _forward(semiring, (graph, emissions[own], visits, index == 0, alpha, scales[own]))

    for index in range(len(blocks)):
        ending = forward(index)
        kept.append(alpha[-1].copy())
    if not ending > nothing:
        return None
    posteriors, onward, stays = np.zeros(emissions.shape), np.full(links, nothing), np.zeros(links)
    for index, own in reversed([*enumerate(blocks)]):
        if not (is_last := own is blocks[-1]):
            forward(index)
        at_end = _inverse(semiring, ending) if is_last else nothing
        known = graph, emissions[own], visits, alpha, scales[own], at_end
        _backward(semiring, (*known, onward, posteriors[own], stays))
    if not abs(posteriors[0].sum() - 1) < 1e-6:  # the probabilities left float64's range
        return None
    shifts = np.log(scales) if semiring == PROBABILITY else scales
    log_total = float(peaks.sum() + shifts.sum() + to_log(semiring, ending))
    stayed = np.bincount(graph.states, stays, len(scores.visits))
    return PathSum(log_total, Posteriors(posteriors, posteriors.sum(axis=0) - stayed))


@kernel
def _forward(semiring: int, arguments: Any) -> float:
    """Each semiring is a constant in its own copy of the recursion, which halves the time."""
    if semiring == PROBABILITY:
        return _forward_in(PROBABILITY, *arguments)
    return _forward_in(LOG, *arguments)


@kernel
def _backward(semiring: int, arguments: Any) -> None:
    if semiring == PROBABILITY:
        _backward_in(PROBABILITY, *arguments)
    else:
        _backward_in(LOG, *arguments)


@inline
def _inverse(semiring: int, value: float) -> float:
    return 1 / value if semiring == PROBABILITY else -value


@inline
def _add_product(semiring: int, total: float, one: float, other: float) -> float:
    return plus(semiring, total, times(semiring, one, other))


@inline
def _arrive(semiring: int, graph: DenseGraph, alpha: Floats, at_start: bool, nodes: Floats) -> None:
    """Fill in what reaches each node at the end of a frame."""
    nodes[:] = zero(semiring)
    if at_start:
        nodes[0] = from_log(semiring, 0.0)
    for chain in range(len(graph.exit_link)):
        reached = graph.exit_target[chain]
        nodes[reached] = plus(semiring, nodes[reached], alpha[graph.exit_link[chain]])
    first, target, weight = graph.first_empty, graph.empty_target, graph.empty_value
    for node in range(len(nodes)):
        value = nodes[node]
        for arc in range(first[node], first[node + 1]):
            nodes[target[arc]] = _add_product(semiring, nodes[target[arc]], value, weight[arc])


@inline
def _forward_in(
    semiring: int,
    graph: DenseGraph,
    emissions: Floats,
    visits: Floats,
    at_start: bool,
    alpha: Floats,
    scales: Floats,
) -> float:
    """Fill the rows of α after the first, each scaled to a peak of one. Return the last node's."""
    nodes = np.empty(len(graph.first_empty) - 1)
    for t in range(len(emissions)):
        old, new, emission, peak = alpha[t], alpha[t + 1], emissions[t], zero(semiring)
        _arrive(semiring, graph, old, at_start and t == 0, nodes)
        new[:] = zero(semiring)
        for link in graph.inner:
            new[link] = old[link - 1]
        for arc in range(len(graph.entry_link)):
            entered, inflow = graph.entry_link[arc], nodes[graph.entry_source[arc]]
            new[entered] = _add_product(semiring, new[entered], inflow, graph.entry_value[arc])
        for link in range(len(new)):
            arrived = _add_product(semiring, old[link], new[link], visits[link])
            new[link] = times(semiring, arrived, emission[graph.states[link]])
            peak = max(peak, new[link])
        scales[t], scale = peak, _inverse(semiring, peak)
        for link in range(len(new)):
            new[link] = times(semiring, new[link], scale)
    _arrive(semiring, graph, alpha[len(emissions)], False, nodes)
    return nodes[-1]


@inline
def _backward_in(
    semiring: int,
    graph: DenseGraph,
    emissions: Floats,
    visits: Floats,
    alpha: Floats,
    scales: Floats,
    at_end: float,
    onward: Floats,
    posteriors: Floats,
    stays: Floats,
) -> None:
    """Add a block's posteriors, and the expected self-loops of each link.

    `onward` holds b·β of the frame after the block, and is left with that of its first frame.
    """
    nodes, beta = np.empty(len(graph.first_empty) - 1), np.empty(len(onward))
    first, target, weight = graph.first_empty, graph.empty_target, graph.empty_value
    for t in range(len(emissions) - 1, -1, -1):
        nodes[:] = zero(semiring)
        nodes[-1], at_end = at_end, zero(semiring)
        for arc in range(len(graph.entry_link)):
            entered, source = graph.entry_link[arc], graph.entry_source[arc]
            entering = times(semiring, graph.entry_value[arc], visits[entered])
            nodes[source] = _add_product(semiring, nodes[source], entering, onward[entered])
        for node in range(len(nodes) - 1, -1, -1):
            value = nodes[node]
            for arc in range(first[node], first[node + 1]):
                value = _add_product(semiring, value, weight[arc], nodes[target[arc]])
            nodes[node] = value
        for link in range(len(beta)):
            beta[link] = onward[link]
        for link in graph.inner:
            beta[link - 1] = _add_product(semiring, beta[link - 1], visits[link], onward[link])
        for chain in range(len(graph.exit_link)):
            last = graph.exit_link[chain]
            beta[last] = plus(semiring, beta[last], nodes[graph.exit_target[chain]])
        now, emission, posterior = alpha[t + 1], emissions[t], posteriors[t]
        scale = _inverse(semiring, scales[t])
        for link in range(len(beta)):
            state = graph.states[link]
            occupancy = times(semiring, now[link], beta[link])
            if semiring == PROBABILITY or not occupancy < NEGLIGIBLE:  # which spares most of e^x
                stays[link] += to_probability(semiring, times(semiring, now[link], onward[link]))
                posterior[state] += to_probability(semiring, occupancy)
            onward[link] = times(semiring, beta[link], times(semiring, emission[state], scale))
