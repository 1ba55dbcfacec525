"""The mean gain of a lattice's paths, and its derivative: the core of MPE, MPFE and sMBR."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import inline, kernel
from dist_train.graphs.graph import Graph, count_nodes
from dist_train.graphs.lattice import Lattice, add_state_posteriors, rescore, segment_totals
from dist_train.graphs.segments import NEGLIGIBLE_MASS, SegmentAlignments, Segments
from dist_train.models.scores import Derivative, Posteriors, Scores
from dist_train.models.topology import Topology


class Gains(NamedTuple):
    """A path gains for each timed phone or arc that it crosses, and for being in given states."""

    segments: Floats | None = None  # [the lattice's segments]
    states: Ints | None = None  # [frames] a path gains one for each frame that it spends in these
    arcs: Floats | None = None  # [the lattice's arcs]


def expected_gain(lattice: Lattice, scores: Scores, gains: Gains) -> tuple[float, Derivative]:
    """The mean gain, and its derivative: a posterior times its paths' gain less the mean."""
    rescored = rescore(lattice, scores)
    segments, topology, alignments = lattice.segments, rescored.topology, rescored.alignments
    by_segment = np.zeros(len(segments.hmm)) if gains.segments is None else gains.segments
    if gains.states is not None:
        columns = np.arange(len(scores.visits)) if scores.states is None else scores.states
        by_frame = (gains.states[:, None] == columns).astype(np.float64)
        so_far, inside = _gain_so_far(segments, topology, alignments, by_frame)
        by_segment = by_segment + inside
    by_arc = lattice.by_arc(by_segment)
    if gains.arcs is not None:
        by_arc += gains.arcs
    mean, through = gain_through(lattice.graph, rescored.crossings, by_arc)

    def derivative(total: Posteriors, factor: float) -> None:
        crossings = factor * rescored.crossings
        add_state_posteriors(lattice, rescored, crossings * (through - mean), total)
        if gains.states is not None:
            mass = segment_totals(lattice, crossings)
            _add_covariance(
                segments, topology, alignments, by_frame, so_far, inside, mass, total.frames
            )

    return mean, derivative


@kernel
def gain_through(graph: Graph, crossings: Floats, gains: Floats) -> tuple[float, Floats]:
    """The mean gain of all paths, and that of the paths through each arc."""
    mass, before, after = np.zeros((3, count_nodes(graph)))
    for arc, crossing in enumerate(crossings):
        if crossing > 0:
            target = graph.target[arc]
            gain = before[graph.source[arc]] + gains[arc]
            before[target], mass[target] = _pooled(before[target], mass[target], gain, crossing)
    mass[:] = 0.0
    for arc in range(len(crossings) - 1, -1, -1):
        if crossings[arc] > 0:
            source = graph.source[arc]
            gain = gains[arc] + after[graph.target[arc]]
            after[source], mass[source] = _pooled(after[source], mass[source], gain, crossings[arc])
    return before[-1], before[graph.source] + gains + after[graph.target]


@inline
def _pooled(one: float, weight: float, other: float, other_weight: float) -> tuple[float, float]:
    """A weighted mean and its weight. Nothing is subtracted, as a rare path may gain very much."""
    total = weight + other_weight
    return weight / total * one + other_weight / total * other, total


@kernel
def _gain_so_far(
    segments: Segments, topology: Topology, alignments: SegmentAlignments, gains: Floats
) -> tuple[Floats, Floats]:
    """The mean gain since a segment's start, given the state in each row; and over all of it."""
    first, states = topology.first, topology.states
    so_far, whole = np.empty_like(alignments.stayed), np.empty(len(segments.hmm))
    for segment, hmm in enumerate(segments.hmm):
        row, length = alignments.first_row[segment], first[hmm + 1] - first[hmm]
        for t in range(segments.start[segment], segments.end[segment]):
            stepped = 0.0
            for j in range(length):
                stayed = so_far[row - 1, j] if t > segments.start[segment] else 0.0
                earlier = stepped + alignments.stayed[row, j] * (stayed - stepped)
                so_far[row, j], stepped = earlier + gains[t, states[first[hmm] + j]], stayed
            row += 1
        whole[segment] = so_far[row - 1, length - 1]
    return so_far, whole


@kernel
def _add_covariance(
    segments: Segments,
    topology: Topology,
    alignments: SegmentAlignments,
    gains: Floats,
    so_far: Floats,
    whole: Floats,
    mass: Floats,
    gradient: Floats,
) -> None:
    """Add the part of the derivative that comes from the choice of states inside each segment."""
    first, states = topology.first, topology.states
    gamma, ahead = np.empty((2, so_far.shape[1]))  # ahead is γ·(the gain still to come − `whole`)
    for segment, hmm in enumerate(segments.hmm):
        if abs(mass[segment]) < NEGLIGIBLE_MASS:
            continue
        row, last = alignments.first_row[segment + 1], first[hmm + 1] - first[hmm] - 1
        gamma[:], ahead[:] = 0.0, 0.0
        gamma[last], ahead[last] = mass[segment], -mass[segment] * whole[segment]
        for t in range(segments.end[segment] - 1, segments.start[segment] - 1, -1):
            row -= 1
            gamma_from_next = ahead_from_next = 0.0
            for j in range(last, -1, -1):
                state, stay, now = states[first[hmm] + j], alignments.stayed[row, j], gamma[j]
                gradient[t, state] += now * so_far[row, j] + ahead[j]
                from_now = ahead[j] + now * gains[t, state]
                gamma[j], gamma_from_next = stay * now + gamma_from_next, (1 - stay) * now
                ahead[j], ahead_from_next = stay * from_now + ahead_from_next, (1 - stay) * from_now
