"""Acoustic look-ahead: how well the coming frames can still go for a path in each state.

A backward pass over a free loop of the tied states, which holds every path of the network, gives
that estimate. The beam then compares paths by their past and their future, so it drops a wrong one
before it has spread. Austin, Schwartz and Placeway, "The forward-backward search algorithm".
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Int32s, Ints, Real
from dist_train.common.compiled import inline, lean_kernel
from dist_train.common.lanes import LANES, greatest, load, maximum, spread

Futures = NDArray[np.float32]  # [frames, nodes], or one frame's row
Edges = NDArray[np.uint32]  # rows of a node and four that it can go on to, some perhaps repeated
Mask = NDArray[np.bool_]  # [HMMs, contexts]

PHONE_COST = 1.5  # about what a language model charges for a phone
WINDOW, HORIZON = 256, 32  # frames estimated at once, and further ones that they look at
BLANK_CELLS = 2**16  # of estimates that favour nothing, which then stay in the cache
IMPOSSIBLE = np.float32(-1e30)  # finite, so that an infinite beam drops nothing


class PhoneLoop(NamedTuple):
    """Its nodes are the states, then the entries, then the exits.

    An entry is a phone after a left context, and an exit is a class of HMMs' right contexts. In a
    frame's row, a state has the best score of the later frames, and the others that from this one.
    """

    first_entry: int
    first_exit: int
    nodes: int
    phones: int
    from_entries: Edges  # to first states
    from_exits: Edges  # to entries
    from_states: Edges  # to the next states, or from a last state to its exits


def phone_loop(
    states: Int32s, length: Ints, phone: Ints, lefts: Mask, rights: Mask, right_class: Ints
) -> PhoneLoop:
    """Build the loop from the HMMs' tables."""
    contexts, phones = lefts.shape[1], int(phone.max()) + 1
    first_entry = int(states.max()) + 1
    first_exit = first_entry + contexts * phones
    exits = first_exit + right_class
    hmm, left = np.nonzero(lefts)
    from_entries = _edges(first_entry + left * phones + phone[hmm], states[hmm, 0])
    hmm = np.unique(right_class, return_index=True)[1]
    member, right = np.nonzero(np.broadcast_to(rights[hmm], (len(hmm), phones)))
    as_left = phone[hmm[member]] * (contexts > 1)
    from_exits = _edges(exits[hmm[member]], first_entry + as_left * phones + right)
    hmm, link = np.nonzero(np.arange(states.shape[1]) < length[:, None])
    is_last = link + 1 == length[hmm]
    following = np.where(is_last, exits[hmm], states[hmm, link + ~is_last])
    from_states, nodes = _edges(states[hmm, link], following), int(exits.max()) + 1
    return PhoneLoop(first_entry, first_exit, nodes, phones, from_entries, from_exits, from_states)


def _edges(sources: Ints | Int32s, targets: Ints | Int32s) -> Edges:
    """The distinct edges. Sources take turns, so that no row waits for the one before it."""
    size = int(targets.max()) + 1
    sources, targets = np.divmod(np.unique(sources.astype(np.int64) * size + targets), size)
    turn = np.arange(len(sources)) - np.searchsorted(sources, sources)
    firsts = np.flatnonzero(turn % 4 == 0)
    lasts = np.append(firsts[1:], len(sources)) - 1
    rows = np.c_[sources[firsts], targets[np.minimum(firsts[:, None] + range(4), lasts[:, None])]]
    return rows[np.argsort(turn[firsts], kind="stable")].astype(np.uint32)


@inline
def entering(loop: PhoneLoop, future: Futures, left: int, phone: int) -> float:
    """The estimate for a path that begins this phone in this frame."""
    return future[loop.first_entry + left * loop.phones + phone]


@inline
def leaving(loop: PhoneLoop, future: Futures, right_class: int) -> float:
    """The best of `entering` over the phones that may follow an HMM of this class."""
    return future[loop.first_exit + right_class]


def with_futures(
    loop: PhoneLoop, blocks: Iterable[NDArray[Real]], scale: float
) -> Iterator[tuple[NDArray[Real], Futures]]:
    """Yield runs of scores, each with its estimates, which hold only until the next is asked for.

    The runs do not depend on how the scores are cut into blocks.
    """
    futures = np.empty((WINDOW + HORIZON + 1, loop.nodes), np.float32)
    values: NDArray[Any] = np.zeros((0, 0))

    def window(frames: NDArray[Real], kept: int) -> tuple[NDArray[Real], Futures]:
        _backward(loop, frames, scale, futures[: len(frames)], futures[-1])
        return frames[:kept], futures[: len(frames[:kept])]

    for block in blocks:
        values = np.concatenate((values, block)) if len(values) else block
        while len(values) > WINDOW + HORIZON:
            yield window(values[: WINDOW + HORIZON], WINDOW)
            values = values[WINDOW:]
    if len(values):
        yield window(values, len(values))


def without_futures(
    loop: PhoneLoop, blocks: Iterable[NDArray[Real]], scale: float
) -> Iterator[tuple[NDArray[Real], Futures]]:
    """The same with estimates that favour no state and rule out no phone, at no cost."""
    rows = min(max(BLANK_CELLS // loop.nodes, HORIZON), WINDOW)
    futures = np.zeros((rows, loop.nodes), np.float32)
    futures[:, loop.first_entry :] = -IMPOSSIBLE
    for block in blocks:
        for first in range(0, len(block), rows):
            yield block[first : first + rows], futures[: len(block) - first]


@lean_kernel
def _backward(
    loop: PhoneLoop, frames: NDArray[Real], scale: float, futures: Futures, now: Futures
) -> None:
    """β_{t−1}(s) = max over s and its successors s' of b_t(s') + β_t(s'), less the frame's best."""
    states = loop.first_entry
    futures[-1, :states] = 0
    for t in range(len(frames) - 1, -1, -1):
        future, frame = futures[t], frames[t]
        for state in range(states):
            now[state] = _larger(np.float32(future[state] + scale * frame[state]), IMPOSSIBLE)
        future[states:] = IMPOSSIBLE
        _improve(future, loop.from_entries, now)
        _improve(future, loop.from_exits, future)
        if t > 0:
            for node in range(loop.first_exit, loop.nodes):
                now[node] = future[node] - np.float32(PHONE_COST)
            earlier, best = futures[t - 1], _greatest(now, states)
            for state in range(states):
                earlier[state] = now[state]
            _improve(earlier, loop.from_states, now)
            for state in range(states):
                earlier[state] -= best


@inline
def _greatest(values: Futures, count: int) -> float:
    whole, best = count - count % LANES, spread(values, 0)
    for first in range(0, whole, LANES):
        best = maximum(best, load(values, first))
    for index in range(whole, count):
        best = maximum(best, values[index])
    return greatest(best)


@inline
def _improve(values: Futures, edges: Edges, onward: Futures) -> None:
    for row in range(len(edges)):
        one = _larger(onward[edges[row, 1]], onward[edges[row, 2]])
        other = _larger(onward[edges[row, 3]], onward[edges[row, 4]])
        values[edges[row, 0]] = _larger(values[edges[row, 0]], _larger(one, other))


@inline
def _larger(one: Real, other: Real) -> Real:
    """One instruction, where `max` also looks for NaN."""
    return one if one > other else other
