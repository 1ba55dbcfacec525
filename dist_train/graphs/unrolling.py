"""A batch of graphs and lattices, unrolled in time into one acyclic graph of tensors.

A vertex is a node at a frame boundary, or one state of an arc in a frame. Each has a level, and
every edge leads to a higher one, so a whole level of the batch is one step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dist_train.common.arrays import Floats, Ints, members, offsets, owners
from dist_train.common.devices import put
from dist_train.graphs.graph import NONE, Graph, count_nodes
from dist_train.graphs.summed import Summed


class Placed(NamedTuple):
    summed: Summed
    frames: range  # its utterance's, among the batch's


class Unrolled(NamedTuple):
    # For each edge.
    source: Tensor
    target: Tensor
    weight: Tensor
    gain: Tensor  # for the arc that it enters
    cell: Tensor  # frame · states + state, of the score that it takes; or NONE
    visit: Tensor  # the state that it enters, or NONE
    owner: Tensor  # the sum that it belongs to
    # For each vertex.
    level: Tensor
    # For each sum.
    first: Tensor
    last: Tensor


class _Outline(NamedTuple):
    """What the host sends: nothing in it grows with the frames."""

    # For each node.
    earliest: Ints
    latest: Ints
    depth: Ints  # the most empty arcs in a row that lead to it
    # For each arc.
    source: Ints
    target: Ints
    weight: Floats
    gain: Floats
    length: Ints  # its states
    # For each state of each arc.
    state: Ints


def count_cells(placed: Placed) -> int:
    """Estimate the size of a sum's unrolled graph."""
    paths = placed.summed.paths
    if isinstance(paths, Graph):
        return len(paths.hmm) * len(placed.frames)
    return int((paths.time[paths.graph.target] - paths.time[paths.graph.source]).sum())


def unroll(batch: Sequence[Placed], states: int) -> Unrolled:
    outlines = [_outline(each) for each in batch]
    first_node = offsets([len(each.depth) for each in outlines])
    joined = _Outline(*map(np.concatenate, zip(*outlines, strict=True)))
    of_arc = put(owners(offsets([len(each.source) for each in outlines])))
    earliest, latest, depth, source, target, weight, gain, length, state = map(put, joined)
    source, target = source + put(first_node)[of_arc], target + put(first_node)[of_arc]
    first_frame = put(np.array([each.frames.start for each in batch]))
    step = int(joined.depth.max()) + 2  # the levels of one frame: its nodes' depths, then states

    node, offset = _expand(latest - earliest + 1)
    node_levels = step * (earliest[node] + offset) + depth[node]
    origin = _starts(latest - earliest + 1) - earliest  # node n at boundary t is origin[n] + t

    arc, offset = _expand((latest[target] - earliest[source]) * length)
    t, link = earliest[source[arc]] + offset // length[arc], offset % length[arc]
    own = len(node) + torch.arange(len(arc), device=arc.device)
    emitting = state[_starts(length)[arc] + link]
    cell, later = (first_frame[of_arc[arc]] + t) * states + emitting, t > earliest[source[arc]]

    empty, offset = _expand((latest[source] - earliest[source] + 1) * (length == 0))
    when, none = earliest[source[empty]] + offset, torch.full_like(cell, NONE)
    nothing, no_cell = weight.new_zeros(len(arc)), torch.full_like(empty, NONE)
    staying = own - length[arc], own, nothing, nothing, cell, none, arc
    stepping = own - length[arc] - 1, own, nothing, nothing, cell, emitting, arc
    entering = origin[source[arc]] + t, own, weight[arc], gain[arc], cell, emitting, arc
    leaving = own, origin[target[arc]] + t + 1, nothing, nothing, none, none, arc
    before, after = origin[source[empty]] + when, origin[target[empty]] + when
    skipping = before, after, weight[empty], gain[empty], no_cell, no_cell, empty
    kinds = (
        (staying, later),
        (stepping, later & (link > 0)),
        (entering, (link == 0) & (t <= latest[source[arc]])),
        (leaving, (link == length[arc] - 1) & (t + 1 >= earliest[target[arc]])),
        (skipping, empty >= 0),
    )
    columns = zip(*([column[chosen] for column in edges] for edges, chosen in kinds), strict=True)
    a, b, weight, gain, cell, visit, arc = (torch.cat(column) for column in columns)
    levels, final = torch.cat((node_levels, step * t + step - 1)), put(first_node[1:] - 1)
    first, last = origin[put(first_node[:-1])], origin[final] + latest[final]
    return Unrolled(a, b, weight, gain, cell, visit, of_arc[arc], levels, first, last)


def _outline(placed: Placed) -> _Outline:
    paths, gains = placed.summed.paths, placed.summed.gains
    graph = paths if isinstance(paths, Graph) else paths.graph
    depth, gain = np.zeros(count_nodes(graph), np.int64), np.zeros(len(graph.hmm))
    if isinstance(paths, Graph):
        earliest, latest = 0 * depth, 0 * depth + len(placed.frames)
    else:
        earliest = latest = paths.time
        if gains and gains.segments is not None:
            gain = np.append(gains.segments, 0.0)[paths.segment]  # NONE takes the last
    empty, topology = graph.hmm == NONE, graph.topology
    while (depth[graph.target[empty]] <= depth[graph.source[empty]]).any():
        np.maximum.at(depth, graph.target[empty], depth[graph.source[empty]] + 1)
    length = np.where(empty, 0, np.diff(topology.first)[graph.hmm])
    state = topology.states[members(topology.first, graph.hmm[~empty])]
    source, target = graph.source, graph.target
    return _Outline(earliest, latest, depth, source, target, graph.weight, gain, length, state)


def _expand(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """For each item of groups of these sizes: its group, and its place there."""
    group = torch.repeat_interleave(sizes)
    return group, torch.arange(len(group), device=sizes.device) - _starts(sizes)[group]


def _starts(sizes: Tensor) -> Tensor:
    return sizes.cumsum(0) - sizes
