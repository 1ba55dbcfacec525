"""Forward-backward, Viterbi and the expected gain over a batch, as device kernels.

A block of threads takes one sum through all its frames, so a pass is one launch at any length.
Between two barriers, each node or arc belongs to one thread, which reads only what was written
before the first. The loops around a barrier depend on the sum alone, never on the thread.

A set of paths is a pair: the log of its total, and the mean of its gains.
"""

import math
from typing import NamedTuple

from dist_train.common.compiled import inline
from dist_train.common.device_kernels import (
    DeviceArray,
    DeviceKernel,
    add_to,
    barrier,
    each_block,
    each_item,
    each_thread,
)
from dist_train.graphs.batched.layout import Layout
from dist_train.graphs.graph import NONE

NEGLIGIBLE = 1e-17  # added to one, it changes nothing


class Forward(NamedTuple):
    """What the forward pass keeps. The gains have no room unless some sum has gains."""

    arc_value: DeviceArray  # [arcs] its weight, and a visit for each state
    alpha: DeviceArray  # [slots]
    alpha_gain: DeviceArray
    inside: DeviceArray  # [rows, longest HMM] the states' α, this frame's emission included
    inside_gain: DeviceArray
    total: DeviceArray  # [sums] −∞ if there is no path
    mean: DeviceArray  # [sums]


class Backward(NamedTuple):
    """What the backward pass works in. It holds one time only."""

    beta: DeviceArray  # [nodes]
    beta_gain: DeviceArray
    onward: DeviceArray  # [arcs, longest HMM] b(j)·β(j)
    onward_gain: DeviceArray
    slope: DeviceArray  # [arcs] the derivative of its sum's value by its weight
    through: DeviceArray  # [arcs] the log total of the paths that cross it


class Gradients(NamedTuple):
    """Where the backward passes add several weighted sums of the values' derivatives."""

    weights: DeviceArray  # [outputs, sums]
    frames: DeviceArray  # [outputs, frames, states]
    visits: DeviceArray  # [outputs, states]


@inline
def _joined(a: float, a_gain: float, b: float, b_gain: float, best: int) -> tuple[float, float]:
    """The union of two sets of paths, or with `best` the better. No gain is ever subtracted."""
    if b > a:
        a, a_gain, b, b_gain = b, b_gain, a, a_gain
    if best or b == -math.inf:
        return a, a_gain
    ratio = math.exp(b - a)
    if ratio < NEGLIGIBLE:
        return a, a_gain + ratio * b_gain
    return a + math.log1p(ratio), (a_gain + ratio * b_gain) / (1 + ratio)


@inline
def _emission(layout: Layout, scores: DeviceArray, index: int, t: int, state: int) -> float:
    """The score of a state at a time of the sum `index`."""
    frame, bonus = t - layout.first_time[index], layout.first_bonus[index]
    score = scores[layout.first_frame[index] + frame, state]
    return score if bonus == NONE else score + layout.bonus[bonus + frame * scores.shape[1] + state]


@inline
def _at_node(layout: Layout, kept: Forward, node: int, t: int, gaining: int) -> tuple[float, float]:
    """The paths that reach a node at a time."""
    if t < layout.earliest[node] or t > layout.latest[node]:
        return -math.inf, 0.0
    slot = layout.slot[node] + t
    return kept.alpha[slot], kept.alpha_gain[slot] if gaining else 0.0


@inline
def _entering(layout: Layout, kept: Forward, arc: int, t: int, gaining: int) -> tuple[float, float]:
    """The paths that enter an arc at a time."""
    alpha, gain = _at_node(layout, kept, layout.source[arc], t, gaining)
    return alpha + kept.arc_value[arc], gain + layout.gain[arc]


@inline
def _in_state(
    layout: Layout, kept: Forward, arc: int, t: int, j: int, gaining: int
) -> tuple[float, float]:
    """The paths that spend a frame in state j of an arc."""
    if t < layout.earliest[layout.source[arc]]:
        return -math.inf, 0.0
    row = layout.row[arc] + t
    return kept.inside[row, j], kept.inside_gain[row, j] if gaining else 0.0


@inline
def _leaving(layout: Layout, kept: Forward, arc: int, t: int, gaining: int) -> tuple[float, float]:
    """The paths that leave an arc at a time."""
    if layout.length[arc] == 0:
        return _entering(layout, kept, arc, t, gaining)
    return _in_state(layout, kept, arc, t - 1, layout.length[arc] - 1, gaining)


@DeviceKernel
def forward(layout: Layout, scores: DeviceArray, visits: DeviceArray, kept: Forward) -> None:
    """α_t(j) = (α_{t−1}(j) + α_{t−1}(j−1))·b_t(j) along each arc, joined at the nodes."""
    for index in each_block(len(kept.total)):
        best, gaining = layout.best[index], layout.gaining[index]
        start, end = layout.first_time[index], layout.first_time[index + 1] - 1
        for arc in each_thread(layout.first_arc[index], layout.first_arc[index + 1]):
            value = layout.weight[arc]
            for j in range(layout.length[arc]):
                value += visits[layout.states[layout.link[arc] + j]]
            kept.arc_value[arc] = value
        barrier()

        for t in range(start, end + 1):
            for depth in range(layout.deepest[index] + 1):
                for place in each_thread(layout.low_node[t], layout.high_node[t]):
                    node = layout.nodes[place]
                    if layout.depth[node] != depth or t > layout.latest[node]:
                        continue
                    begins = t == start and node == layout.first_node[index]
                    alpha, gain = 0.0 if begins else -math.inf, 0.0
                    for entry in range(layout.first_in[node], layout.first_in[node + 1]):
                        more, more_gain = _leaving(layout, kept, layout.incoming[entry], t, gaining)
                        alpha, gain = _joined(alpha, gain, more, more_gain, best)
                    kept.alpha[layout.slot[node] + t] = alpha
                    if gaining:
                        kept.alpha_gain[layout.slot[node] + t] = gain
                    if t == end and node == layout.first_node[index + 1] - 1:
                        kept.total[index], kept.mean[index] = alpha, gain
                barrier()

            for place in each_thread(layout.low_arc[t], layout.high_arc[t]):
                arc = layout.arcs[place]
                if t >= layout.latest[layout.target[arc]]:
                    continue
                inflow, inflow_gain = _entering(layout, kept, arc, t, gaining)
                for j in range(layout.length[arc]):
                    state, row = layout.states[layout.link[arc] + j], layout.row[arc] + t
                    stayed, stayed_gain = _in_state(layout, kept, arc, t - 1, j, gaining)
                    alpha, gain = _joined(stayed, stayed_gain, inflow, inflow_gain, best)
                    kept.inside[row, j] = alpha + _emission(layout, scores, index, t, state)
                    if gaining:
                        kept.inside_gain[row, j] = gain + (state == layout.rewarded[t])
                    inflow, inflow_gain = stayed, stayed_gain
            barrier()


@inline
def _slope(kept: Forward, index: int, log_total: float, gain: float, gaining: int) -> float:
    """The derivative of a sum's value by a score that some of its paths share.

    It is their posterior; for a mean gain, times their own gain less the mean.
    """
    posterior = math.exp(log_total - kept.total[index])
    return posterior * (gain - kept.mean[index]) if gaining else posterior


@inline
def _add_frame(
    layout: Layout, out: Gradients, index: int, t: int, state: int, slope: float
) -> None:
    frame = layout.first_frame[index] + t - layout.first_time[index]
    for output in range(len(out.weights)):
        weighted = out.weights[output, index] * slope
        if abs(weighted) > NEGLIGIBLE:
            add_to(out.frames, (output, frame, state), weighted)


@inline
def _add_visits(layout: Layout, out: Gradients, index: int, arc: int, slope: float) -> None:
    for output in range(len(out.weights)):
        weighted = out.weights[output, index] * slope
        if abs(weighted) > NEGLIGIBLE:
            for j in range(layout.length[arc]):
                add_to(out.visits, (output, layout.states[layout.link[arc] + j]), weighted)


@inline
def _from_node(layout: Layout, work: Backward, node: int, t: int) -> tuple[float, float]:
    """The paths from a node to the end. `t` is the time whose nodes were done last."""
    if t < layout.earliest[node] or t > layout.latest[node]:
        return -math.inf, 0.0
    return work.beta[node], work.beta_gain[node]


@DeviceKernel
def backward(
    layout: Layout,
    scores: DeviceArray,
    chosen: DeviceArray,
    kept: Forward,
    work: Backward,
    out: Gradients,
) -> None:
    """Add the derivatives of the `chosen` sums to `out`, and fill in their arcs' `through`."""
    for turn in each_block(len(chosen)):
        index = chosen[turn]
        gaining, possible = layout.gaining[index], kept.total[index] > -math.inf
        start, end = layout.first_time[index], layout.first_time[index + 1] - 1
        for arc in each_thread(layout.first_arc[index], layout.first_arc[index + 1]):
            work.slope[arc], work.through[arc] = 0.0, -math.inf
            for j in range(layout.length[arc]):
                work.onward[arc, j], work.onward_gain[arc, j] = -math.inf, 0.0
        barrier()

        for t in range(end, start - 1 if possible else end, -1):
            for place in each_thread(layout.low_arc[t], layout.high_arc[t]):
                arc = layout.arcs[place]
                if t >= layout.latest[layout.target[arc]]:
                    continue
                step, step_gain = _from_node(layout, work, layout.target[arc], t + 1)
                for j in range(layout.length[arc] - 1, -1, -1):
                    state = layout.states[layout.link[arc] + j]
                    stay, stay_gain = work.onward[arc, j], work.onward_gain[arc, j]
                    beta, gain = _joined(stay, stay_gain, step, step_gain, 0)
                    alpha, before = _in_state(layout, kept, arc, t, j, gaining)
                    slope = _slope(kept, index, alpha + beta, before + gain, gaining)
                    _add_frame(layout, out, index, t, state, slope)
                    work.onward[arc, j] = beta + _emission(layout, scores, index, t, state)
                    work.onward_gain[arc, j] = gain + (state == layout.rewarded[t])
                    step, step_gain = stay, stay_gain
            barrier()

            for depth in range(layout.deepest[index], -1, -1):
                for place in each_thread(layout.low_node[t], layout.high_node[t]):
                    node = layout.nodes[place]
                    if layout.depth[node] != depth or t > layout.latest[node]:
                        continue
                    ends = t == end and node == layout.first_node[index + 1] - 1
                    beta, gain = 0.0 if ends else -math.inf, 0.0
                    alpha, before = _at_node(layout, kept, node, t, gaining)
                    for arc in range(layout.first_out[node], layout.first_out[node + 1]):
                        if layout.length[arc]:
                            more, more_gain = work.onward[arc, 0], work.onward_gain[arc, 0]
                        else:
                            more, more_gain = _from_node(layout, work, layout.target[arc], t)
                        more, more_gain = more + kept.arc_value[arc], more_gain + layout.gain[arc]
                        beta, gain = _joined(beta, gain, more, more_gain, 0)
                        crossing = alpha + more
                        work.slope[arc] += _slope(
                            kept, index, crossing, before + more_gain, gaining
                        )
                        work.through[arc] = _joined(work.through[arc], 0.0, crossing, 0.0, 0)[0]
                    work.beta[node], work.beta_gain[node] = beta, gain
                barrier()

        for arc in each_thread(layout.first_arc[index], layout.first_arc[index + 1]):
            _add_visits(layout, out, index, arc, work.slope[arc])


@DeviceKernel
def trace_back(layout: Layout, chosen: DeviceArray, kept: Forward, out: Gradients) -> None:
    """Add the best paths of the `chosen` sums to `out`. A thread repeats one path's choices."""
    for turn in each_item(len(chosen)):
        index = chosen[turn]
        if kept.total[index] == -math.inf:
            continue
        node, t = layout.first_node[index + 1] - 1, layout.first_time[index + 1] - 1
        while t > layout.first_time[index] or node != layout.first_node[index]:
            arc, highest = NONE, -math.inf
            for entry in range(layout.first_in[node], layout.first_in[node + 1]):
                score = _leaving(layout, kept, layout.incoming[entry], t, 0)[0]
                if score > highest:
                    arc, highest = layout.incoming[entry], score
            if arc == NONE:  # only scores that are not numbers lead here
                break
            _add_visits(layout, out, index, arc, 1.0)
            node, j = layout.source[arc], layout.length[arc] - 1
            while j >= 0 and t > layout.earliest[node]:
                t -= 1
                _add_frame(layout, out, index, t, layout.states[layout.link[arc] + j], 1.0)
                if j > 0:
                    inflow = _in_state(layout, kept, arc, t - 1, j - 1, 0)[0]
                else:
                    inflow = _entering(layout, kept, arc, t, 0)[0]
                if inflow > _in_state(layout, kept, arc, t - 1, j, 0)[0]:
                    j -= 1
