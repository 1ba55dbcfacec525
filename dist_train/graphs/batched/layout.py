"""A batch of graphs and lattices as the flat columns that the device's recursions read.

Every node has a window of frame boundaries: all of them in a graph, and one in a lattice. The sums
lie end to end on one clock, so one list of nodes and one of arcs, by their times, serve them all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints, offsets
from dist_train.common.compiled import kernel
from dist_train.common.device_kernels import DeviceArray
from dist_train.graphs.graph import NONE, Graph, count_nodes
from dist_train.graphs.lattice import Lattice
from dist_train.graphs.summed import Summed
from dist_train.graphs.windows import Windowed
from dist_train.models.topology import longest_hmm

COLUMNS = 20  # about as many numbers describe an arc and its share of the nodes


class Placed(NamedTuple):
    summed: Summed
    frames: range  # those that it covers, among the batch's


class Layout(NamedTuple):
    # For each sum. The first three are offsets, with one more at the end.
    first_node: DeviceArray
    first_arc: DeviceArray
    first_time: DeviceArray
    first_frame: DeviceArray  # its first row of the scores
    first_bonus: DeviceArray  # or NONE
    deepest: DeviceArray  # the greatest depth of its nodes
    best: DeviceArray  # 1 if only its best path counts
    gaining: DeviceArray  # 1 if its value is a mean gain
    # For each time. The stretch of `nodes` or `arcs` from low to high has all that are alive then.
    low_node: DeviceArray
    high_node: DeviceArray
    low_arc: DeviceArray
    high_arc: DeviceArray
    rewarded: DeviceArray  # the state in which a path gains one, or NONE
    # For each node.
    earliest: DeviceArray
    latest: DeviceArray
    depth: DeviceArray  # the most empty arcs in a row that lead to it
    slot: DeviceArray  # at time t, its α is at slot + t
    first_in: DeviceArray  # offsets into `incoming`
    first_out: DeviceArray  # offsets into the arcs
    # For each arc.
    source: DeviceArray
    target: DeviceArray
    link: DeviceArray  # where its HMM begins in `states`
    length: DeviceArray  # its states; 0 for an empty arc
    row: DeviceArray  # at time t, the α of its states are in row + t
    weight: DeviceArray
    gain: DeviceArray
    # Lists.
    nodes: DeviceArray  # by their first times
    arcs: DeviceArray  # those with an HMM, by their first times
    incoming: DeviceArray  # the arcs by their targets
    states: DeviceArray  # of the topology
    bonus: DeviceArray  # each sum's [frames, states], flat


class Sizes(NamedTuple):
    """The room that the recursions need."""

    slots: int
    rows: int
    width: int  # the longest HMM


def count_cells(placed: Placed) -> int:
    """Count the numbers that the device holds for a sum, or for a later mean gain over its arcs."""
    (graph, earliest, latest), summed = _windowed(placed), placed.summed
    rows = (latest[graph.target] - earliest[graph.source]) @ (graph.hmm != NONE)
    alphas = rows * longest_hmm(graph.topology) + (latest - earliest + 1).sum()
    copies = 2 if summed.gains is not None or summed.by_arc else 1
    columns = (2 * longest_hmm(graph.topology) + COLUMNS) * len(graph.hmm)
    return int(copies * alphas + columns) + (0 if summed.bonus is None else summed.bonus.size)


def lay_out(batch: Sequence[Placed]) -> tuple[Layout, Sizes]:
    """Join sums that share a topology. The work follows their arcs, not their arcs' frames."""
    windowed, sums = [_windowed(each) for each in batch], [each.summed for each in batch]
    graphs, topology = [each.graph for each in windowed], windowed[0].graph.topology
    first_node = offsets([count_nodes(each) for each in graphs])
    first_arc = offsets([len(each.hmm) for each in graphs])
    first_time = offsets([each.latest[-1] + 1 for each in windowed])
    earliest = _shifted([each.earliest for each in windowed], first_time)
    latest = _shifted([each.latest for each in windowed], first_time)
    source = _shifted([each.source for each in graphs], first_node)
    target = _shifted([each.target for each in graphs], first_node)
    hmm = np.concatenate([each.hmm for each in graphs])
    length = np.append(np.diff(topology.first), 0)[hmm]  # NONE takes the last
    spoken, depth = np.flatnonzero(length), _depths(source, target, length, first_node[-1])
    start, stop = earliest[source], latest[target]
    slots, rows = offsets(latest - earliest + 1), offsets((stop - start) * (length > 0))
    nodes, low_node, high_node = _alive(earliest, latest + 1, first_time[-1])
    arcs, low_arc, high_arc = _alive(start[spoken], stop[spoken], first_time[-1])
    incoming, first_in = _sorted_by(target, first_node[-1])
    bonuses = [np.zeros(0) if each.bonus is None else each.bonus.ravel() for each in sums]
    bonus_sizes = np.array([len(each) for each in bonuses])
    layout = Layout(
        first_node=first_node,
        first_arc=first_arc,
        first_time=first_time,
        first_frame=np.array([each.frames.start for each in batch]),
        first_bonus=np.where(bonus_sizes > 0, offsets(bonus_sizes)[:-1], NONE),
        deepest=np.maximum.reduceat(depth, first_node[:-1]),
        best=np.array([each.counts != "all" for each in sums], np.int64),
        gaining=np.array([each.gains is not None for each in sums], np.int64),
        low_node=low_node,
        high_node=high_node,
        low_arc=low_arc,
        high_arc=high_arc,
        rewarded=np.concatenate([*map(_rewarded, sums, np.diff(first_time))]),
        earliest=earliest,
        latest=latest,
        depth=depth,
        slot=slots[:-1] - earliest,
        first_in=first_in,
        first_out=offsets(np.bincount(source, minlength=first_node[-1])),
        source=source,
        target=target,
        link=topology.first[hmm],
        length=length,
        row=rows[:-1] - start,
        weight=np.concatenate([each.weight for each in graphs]),
        gain=np.concatenate([*map(_arc_gains, sums, graphs)]),
        nodes=nodes,
        arcs=spoken[arcs],
        incoming=incoming,
        states=topology.states,
        bonus=np.concatenate(bonuses),
    )
    return layout, Sizes(int(slots[-1]), int(rows[-1]), longest_hmm(topology))


def _windowed(placed: Placed) -> Windowed:
    paths, frames = placed.summed.paths, len(placed.frames)
    if isinstance(paths, Graph):
        nodes = count_nodes(paths)
        return Windowed(paths, np.zeros(nodes, np.int64), np.full(nodes, frames))
    if isinstance(paths, Lattice):
        time = paths.time[: count_nodes(paths.graph)]
        paths = Windowed(paths.graph, time, time)
    assert isinstance(paths, Windowed)
    assert paths.latest.max() == paths.latest[-1] <= frames, "the kernels check no bounds"
    return paths


def _shifted(parts: list[Ints], first: Ints) -> Ints:
    return np.concatenate([part + start for part, start in zip(parts, first, strict=False)])


def _rewarded(summed: Summed, times: int) -> Ints:
    rewarded = np.full(times, NONE)
    if summed.gains and summed.gains.states is not None:
        rewarded[:-1] = summed.gains.states
    return rewarded


def _arc_gains(summed: Summed, graph: Graph) -> Floats:
    gains, total = summed.gains, np.zeros(len(graph.hmm))
    if gains and gains.segments is not None:
        assert isinstance(summed.paths, Lattice)
        total += summed.paths.by_arc(gains.segments)
    if gains and gains.arcs is not None:
        total += gains.arcs
    return total


def _alive(start: Ints, stop: Ints, times: int) -> tuple[Ints, Ints, Ints]:
    """Items by their starts, and for each time the stretch of them that holds all that span it."""
    order, first = _sorted_by(start, times)
    low = np.searchsorted(np.maximum.accumulate(stop[order]), np.arange(times), "right")
    return order, low, first[1:]


@kernel
def _sorted_by(keys: Ints, count: int) -> tuple[Ints, Ints]:
    """A stable counting sort of keys below `count`: the order, and each key's offset in it."""
    first, order = np.zeros(count + 2, np.int64), np.empty(len(keys), np.int64)
    for key in keys:
        first[key + 2] += 1
    for key in range(count):
        first[key + 2] += first[key + 1]
    for item in range(len(keys)):
        order[first[keys[item] + 1]] = item
        first[keys[item] + 1] += 1
    return order, first[:-1]


@kernel
def _depths(source: Ints, target: Ints, length: Ints, nodes: int) -> Ints:
    """One sweep does it, as arcs are sorted by source and an empty one leads to a higher node."""
    depth = np.zeros(nodes, np.int64)
    for arc in range(len(source)):
        if length[arc] == 0:
            depth[target[arc]] = max(depth[target[arc]], depth[source[arc]] + 1)
    return depth
