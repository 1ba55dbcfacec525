"""Forward-backward over an acyclic graph whose nodes each have a window of time.

There is no beam, so an unlikely branch gets its exact sum too. The cost is that of the windows.
"""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints, offsets
from dist_train.common.compiled import kernel
from dist_train.graphs.forward_backward import PathSum
from dist_train.graphs.graph import NONE, Graph, arc_scores, count_visits
from dist_train.graphs.segments import Segments
from dist_train.graphs.semiring import log_add
from dist_train.models.scores import Posteriors, Scores
from dist_train.models.topology import longest_hmm


class Windowed(NamedTuple):
    graph: Graph  # every arc leads to a higher node
    earliest: Ints  # [nodes] frame boundaries; an empty arc joins nodes with one window
    latest: Ints

    def reach(self) -> Segments:
        """The frames that each HMM can cover."""
        graph, spoken = self.graph, self.graph.hmm != NONE
        start, end = self.earliest[graph.source[spoken]], self.latest[graph.target[spoken]]
        return Segments(graph.hmm[spoken], start, end)


class _Tables(NamedTuple):
    values: Floats  # [arcs] `arc_scores`
    origin: Ints  # [nodes] node n at boundary t has the slot origin[n] + t
    first_row: Ints  # [arcs + 1] offsets; a row is one frame of one arc
    alpha: Floats  # [slots]
    beta: Floats  # [slots]
    inside: Floats  # [rows, longest HMM] the states' α


def windowed_forward_backward(paths: Windowed, scores: Scores) -> tuple[PathSum, Floats]:
    """The sum over all paths, and the log sum through each arc. No path gives zero posteriors."""
    graph, frames = paths.graph, scores.frames
    first_slot = offsets(paths.latest - paths.earliest + 1)
    origin = first_slot[:-1] - paths.earliest
    first_row = offsets(paths.latest[graph.target] - paths.earliest[graph.source])
    alpha, beta = np.full((2, first_slot[-1]), -np.inf)
    inside = np.empty((first_row[-1], longest_hmm(graph.topology)))
    alpha[0] = beta[-1] = 0.0
    tables = _Tables(arc_scores(graph, scores.visits), origin, first_row, alpha, beta, inside)
    _forward(paths, frames, tables)
    total = float(alpha[-1])
    shift = total if total > -math.inf else 0.0
    posteriors, through = _backward(paths, frames, tables, shift)
    crossed = count_visits(graph, np.exp(through - shift), len(scores.visits))
    return PathSum(total, Posteriors(posteriors, crossed)), through


@kernel
def _forward(paths: Windowed, frames: Floats, tables: _Tables) -> None:
    values, origin, first_row, alpha, _, inside = tables
    graph, earliest, latest = paths
    first, states = graph.topology.first, graph.topology.states
    for arc, hmm in enumerate(graph.hmm):
        source, target, row = graph.source[arc], graph.target[arc], first_row[arc]
        if hmm == NONE:
            for t in range(earliest[source], latest[source] + 1):
                inflow = alpha[origin[source] + t] + values[arc]
                alpha[origin[target] + t] = log_add(alpha[origin[target] + t], inflow)
            continue
        for t in range(earliest[source], latest[target]):
            inflow = alpha[origin[source] + t] + values[arc] if t <= latest[source] else -math.inf
            for j in range(first[hmm + 1] - first[hmm]):
                stayed = inside[row - 1, j] if row > first_row[arc] else -math.inf
                emitted = log_add(stayed, inflow) + frames[t, states[first[hmm] + j]]
                inside[row, j], inflow = emitted, stayed
            if t + 1 >= earliest[target]:
                alpha[origin[target] + t + 1] = log_add(alpha[origin[target] + t + 1], emitted)
            row += 1


@kernel
def _backward(
    paths: Windowed, frames: Floats, tables: _Tables, shift: float
) -> tuple[Floats, Floats]:
    values, origin, first_row, alpha, beta, inside = tables
    graph, earliest, latest = paths
    first, states = graph.topology.first, graph.topology.states
    posteriors, through = np.zeros(frames.shape), np.full(len(values), -math.inf)
    onward = np.empty(inside.shape[1])  # b(j)·β(j) of the frame after this one
    for arc in range(len(values) - 1, -1, -1):
        source, target, hmm = graph.source[arc], graph.target[arc], graph.hmm[arc]
        onward[:], row = -math.inf, first_row[arc + 1]
        for t in range(latest[target] - (hmm != NONE), earliest[source] - 1, -1):
            if hmm == NONE:
                onward[0] = beta[origin[target] + t]
            else:
                row -= 1
                step = beta[origin[target] + t + 1] if t + 1 >= earliest[target] else -math.inf
                for j in range(first[hmm + 1] - first[hmm] - 1, -1, -1):
                    state, after = states[first[hmm] + j], log_add(onward[j], step)
                    posteriors[t, state] += math.exp(inside[row, j] + after - shift)
                    step, onward[j] = onward[j], after + frames[t, state]
            if t <= latest[source]:
                slot, entering = origin[source] + t, values[arc] + onward[0]
                beta[slot] = log_add(beta[slot], entering)
                through[arc] = log_add(through[arc], alpha[slot] + entering)
    return posteriors, through
