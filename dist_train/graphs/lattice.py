"""Phone-marked lattices, and their rescoring with a new model."""

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import kernel
from dist_train.common.settings import Settings
from dist_train.graphs.graph import NONE, Graph, NoPathError, arc_scores, count_nodes, count_visits
from dist_train.graphs.restrict import restrict
from dist_train.graphs.segments import (
    SegmentAlignments,
    Segments,
    align_segments,
    spread_segments,
    used_cells,
)
from dist_train.graphs.semiring import log_add
from dist_train.models.scores import Cells, Posteriors, Scores
from dist_train.models.topology import Topology


class LatticeSettings(Settings):
    search_beam: float = Field(20.0, gt=0, description="Beam of the forward search.")
    max_active: int | None = Field(
        None, ge=1, le=10**6, description="The most HMMs that survive a frame; by default 7,000."
    )
    beam: float = Field(10.0, ge=0, description="Keep phones on paths this close to the best.")
    boundary_beam: float = Field(
        0.0,
        ge=0,
        description="Keep other start times of a phone that are this close to its best one.",
    )
    arcs_per_frame: float = Field(
        20.0, gt=0, description="Narrow the beam of a lattice that would hold more phones."
    )


class Lattice(NamedTuple):
    """An acyclic graph whose phones have fixed times. Inside a phone, every state path counts."""

    graph: Graph  # every arc leads to a higher node
    time: Ints  # [nodes] frame boundaries
    segment: Ints  # [arcs] index into `segments`, or NONE for an empty arc
    segments: Segments  # arcs with the same HMM and times share one

    def cells(self) -> Cells:
        """The scores that rescoring reads."""
        return used_cells(self.segments, self.graph.topology)._replace(compact=True)

    def by_arc(self, by_segment: Floats) -> Floats:
        """Give each arc its segment's value, and an empty arc zero."""
        return np.append(by_segment, 0.0)[self.segment]  # NONE takes the last


class Rescored(NamedTuple):
    log_total: float
    crossings: Floats  # [arcs] posteriors
    alignments: SegmentAlignments
    topology: Topology  # with the scores' columns in the place of the states


def restrict_lattice(lattice: Lattice, words: Ints) -> Lattice:
    """The part of the lattice that spells `words`."""
    graph, origin = restrict(lattice.graph, words)
    time = np.zeros(count_nodes(graph), np.int64)
    time[graph.target] = lattice.time[lattice.graph.target[origin]]
    return with_segments(graph, time)


def rescore(lattice: Lattice, scores: Scores) -> Rescored:
    graph, has_hmm = lattice.graph, lattice.segment != NONE
    topology = graph.topology._replace(states=scores.columns(graph.topology.states))
    alignments = align_segments(lattice.segments, topology, scores.frames)
    totals = arc_scores(graph, scores.visits)
    totals[has_hmm] += alignments.log_totals[lattice.segment[has_hmm]]
    log_total, crossings = arc_posteriors(graph, totals)
    if log_total == -math.inf:
        raise NoPathError("every path of the lattice is impossible")
    return Rescored(log_total, crossings, alignments, topology)


def add_state_posteriors(
    lattice: Lattice, rescored: Rescored, arc_mass: Floats, total: Posteriors
) -> None:
    """Share out each arc's (signed) mass among its frames and states."""
    mass, topology = segment_totals(lattice, arc_mass), rescored.topology
    spread_segments(lattice.segments, topology, rescored.alignments, mass, total.frames)
    total.visits[:] += count_visits(lattice.graph, arc_mass, len(total.visits))


def segment_totals(lattice: Lattice, by_arc: Floats) -> Floats:
    has_hmm, count = lattice.segment != NONE, len(lattice.segments.hmm)
    return np.bincount(lattice.segment[has_hmm], by_arc[has_hmm], count).astype(np.float64)


def with_segments(graph: Graph, time: Ints) -> Lattice:
    """The lattice of an acyclic graph whose nodes have these times."""
    arcs = np.flatnonzero(graph.hmm != NONE)
    hmm, start, end = graph.hmm[arcs], time[graph.source[arcs]], time[graph.target[arcs]]
    segment = np.full(len(graph.hmm), NONE)
    sizes = [column.max(initial=0) + 1 for column in (start, hmm, end)]
    keys = np.ravel_multi_index((start, hmm, end), sizes)  # so segments are sorted by their start
    _, unique, segment[arcs] = np.unique(keys, return_index=True, return_inverse=True)
    return Lattice(graph, time, segment, Segments(hmm[unique], start[unique], end[unique]))


@kernel
def arc_posteriors(graph: Graph, totals: Floats) -> tuple[float, Floats]:
    """The log total of an acyclic graph whose arcs score `totals`, and each arc's posterior."""
    alpha, beta = np.full(count_nodes(graph), -math.inf), np.full(count_nodes(graph), -math.inf)
    alpha[0] = beta[-1] = 0.0
    for arc in range(len(totals)):
        source, target = graph.source[arc], graph.target[arc]
        alpha[target] = log_add(alpha[target], alpha[source] + totals[arc])
    posteriors = np.empty(len(totals))
    for arc in range(len(totals) - 1, -1, -1):
        source, onward = graph.source[arc], totals[arc] + beta[graph.target[arc]]
        beta[source] = log_add(beta[source], onward)
        posteriors[arc] = math.exp(alpha[source] + onward - alpha[-1])
    if abs(alpha[-1] - beta[0]) > 1e-6 * (1 + abs(alpha[-1])):
        raise ArithmeticError("the forward and backward totals disagree")
    return alpha[-1], posteriors


@kernel
def best_arcs(graph: Graph, totals: Floats) -> tuple[float, Ints]:
    """The score and the arcs of the best path of an acyclic graph whose arcs score `totals`."""
    best, via = np.full(count_nodes(graph), -math.inf), np.full(count_nodes(graph), NONE)
    best[0] = 0.0
    for arc in range(len(totals)):
        score, target = best[graph.source[arc]] + totals[arc], graph.target[arc]
        if score > best[target]:
            best[target], via[target] = score, arc
    path, first, arc = np.empty(len(via), np.int64), len(via), via[-1]
    while arc != NONE:
        first -= 1
        path[first], arc = arc, via[graph.source[arc]]
    return best[-1], path[first:]
