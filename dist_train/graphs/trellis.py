"""The forward pass over a small graph, such as a transcript's, with every token kept."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import kernel
from dist_train.graphs.graph import NONE, Graph, NoPathError, arc_scores, count_nodes
from dist_train.graphs.semiring import LOG, PROBABILITY, from_log, plus, times, to_log, zero
from dist_train.models.gmm.mixtures import NO_MIXTURES, Mixtures, score_run
from dist_train.models.scores import Scores
from dist_train.models.topology import longest_hmm

# float64 ends at e^±708. This leaves room for a frame's best to be as far from one again.
WIDEST_PROBABILITY_BEAM = 300.0
RETRY_WIDENING = 4.0
NARROWEST_BEAM = 1.0
USUAL_TOKENS_PER_FRAME = 512
MOST_TOKENS = 50_000_000  # about 4 GB with three-state HMMs

_RANGE = math.exp(WIDEST_PROBABILITY_BEAM)
_REACHED, _LOST, _FULL, _OUT_OF_RANGE = range(4)


class Trellis(NamedTuple):
    """The tokens that survived the beam. Values are rescaled in each frame to stay near one.

    A node token is a node reached at a frame boundary; any other is an arc alive in a frame.
    """

    semiring: int
    columns: Ints  # of the scores, for each link of the topology
    arc_value: Floats  # [arcs] `arc_scores`, in the semiring
    shift: Floats  # [frames] the log of each frame's rescaling
    first_node_token: Ints  # [frames + 2] offsets; a boundary's tokens are in node order
    token_node: Ints
    node_alpha: Floats
    node_via: Ints  # the best arc into the node, in the semiring BEST
    first_token: Ints  # [frames + 1] offsets
    token_arc: Ints
    token_previous: Ints  # the same arc's token one frame earlier, or NONE
    token_entry: Ints  # the node token from which the arc is entered in this frame, or NONE
    token_alpha: Floats  # [tokens, longest HMM], this frame's emission included

    @property
    def log_total(self) -> float:
        final = float(self.node_alpha[self.first_node_token[-1] - 1])
        return float(self.shift.sum()) + to_log(self.semiring, final)


def forward(graph: Graph, scores: Scores, semiring: int, beam: float) -> Trellis:
    """Search within `beam` of each frame's best; if that loses the end, wider, then unpruned.

    A search that would hold too many tokens takes the widest beam at which it fits.
    """
    for width in dict.fromkeys((beam, RETRY_WIDENING * beam, math.inf)):
        trellis, outcome = _search(graph, scores, semiring, width)
        if crowded := outcome == _FULL:
            width = min(width, WIDEST_PROBABILITY_BEAM)
        while outcome == _FULL and (width := width / 2) > NARROWEST_BEAM:
            del trellis
            trellis, outcome = _search(graph, scores, semiring, width)
        if outcome == _REACHED:
            return trellis
        if crowded:
            raise NoPathError(f"its {len(scores.frames)} frames are too many to align at once")
    raise NoPathError(f"no path fits its {len(scores.frames)} frames")


def _search(graph: Graph, scores: Scores, semiring: int, beam: float) -> tuple[Trellis, int]:
    if semiring == PROBABILITY and beam > WIDEST_PROBABILITY_BEAM:
        semiring = LOG
    room = USUAL_TOKENS_PER_FRAME * len(scores.frames)
    while True:
        trellis = _allocate(graph, scores, semiring, min(room, MOST_TOKENS))
        outcome = _fill(trellis, graph, scores.frames, scores.pending or NO_MIXTURES, beam)
        if outcome == _FULL and room < MOST_TOKENS:
            room *= 4
        elif outcome == _OUT_OF_RANGE:
            semiring = LOG
        else:
            return trellis, outcome


def _allocate(graph: Graph, scores: Scores, semiring: int, room: int) -> Trellis:
    frames, arcs, nodes = len(scores.frames), len(graph.hmm), count_nodes(graph)
    # `_fill` checks for room once a frame, so there is always space for one frame at its fullest.
    tokens, node_tokens = min(frames * arcs, room) + arcs, min(frames * nodes, room) + nodes
    arc_value = arc_scores(graph, scores.visits)
    return Trellis(
        semiring,
        columns=scores.columns(graph.topology.states),
        arc_value=np.exp(arc_value) if semiring == PROBABILITY else arc_value,
        shift=np.empty(frames),
        first_node_token=np.zeros(frames + 2, np.int64),
        token_node=np.empty(node_tokens, np.int64),
        node_alpha=np.empty(node_tokens),
        node_via=np.empty(node_tokens, np.int64),
        first_token=np.zeros(frames + 1, np.int64),
        token_arc=np.empty(tokens, np.int64),
        token_previous=np.empty(tokens, np.int64),
        token_entry=np.empty(tokens, np.int64),
        token_alpha=np.empty((tokens, longest_hmm(graph.topology))),
    )


@kernel
def _fill(trellis: Trellis, graph: Graph, frames: Floats, pending: Mixtures, beam: float) -> int:
    """α_t(j) = (α_{t−1}(j) + α_{t−1}(j−1))·b_t(j) along each arc, joined at the nodes.

    It is one function because a call that passes arrays costs more than a narrow frame does.
    """
    semiring, alpha = trellis.semiring, trellis.token_alpha
    first, states = graph.topology.first, trellis.columns
    nothing, one, margin = zero(semiring), from_log(semiring, 0.0), from_log(semiring, -beam)
    nodes, arcs = count_nodes(graph), len(graph.hmm)
    # What has reached each node, at the even boundaries and at the odd ones.
    arrived, via = np.full((2, nodes), nothing), np.full((2, nodes), NONE)
    busy_in = np.full(nodes, NONE)  # the latest frame into which an arc of the node may live on
    last_token, last_best = np.full(arcs, NONE), np.full(arcs, nothing)
    emission, emission_in = np.empty(frames.shape[1]), np.full(frames.shape[1], NONE)
    arrived[0, 0] = best = one
    best_state, waits = NONE, len(pending.first) > 0
    node_tokens = tokens = low = high = 0  # only the nodes from `low` to `high` have work

    for t in range(len(frames) + 1):
        if node_tokens + nodes > len(trellis.token_node) or tokens + arcs > len(trellis.token_arc):
            return _FULL
        at_end, now, later = t == len(frames), t & 1, ~t & 1
        cutoff = nothing if at_end else times(semiring, best, margin)  # for the last frame's values
        shift, best = to_log(semiring, best), nothing
        if not at_end:
            # The best state can stay where it is. Scale so that this gives one, and prune from
            # the frame's start against that.
            if waits and best_state != NONE and math.isnan(frames[t, best_state]):
                score_run(pending, best_state, t, frames)
            staying = np.nanmax(frames[t]) if best_state == NONE else frames[t, best_state]
            if staying > -math.inf:
                shift += staying
                best = nothing if best_state == NONE else one
            trellis.shift[t] = shift
        floor = times(semiring, best, margin)
        node, last_node, low, high = low - 1, high, nodes, 0

        while node < last_node:
            node += 1
            value, arrived[now, node] = arrived[now, node], nothing
            if value > cutoff:
                trellis.token_node[node_tokens], trellis.node_alpha[node_tokens] = node, value
                trellis.node_via[node_tokens] = via[now, node]
                node_tokens += 1
            elif busy_in[node] == t:
                value = nothing
            else:
                continue
            for arc in range(graph.first_arc[node], graph.first_arc[node + 1]):
                hmm, target = graph.hmm[arc], graph.target[arc]
                inflow = times(semiring, value, trellis.arc_value[arc])
                if hmm == NONE:
                    if inflow > arrived[now, target]:
                        via[now, target] = arc
                    arrived[now, target] = plus(semiring, arrived[now, target], inflow)
                    last_node = max(last_node, target)
                    continue
                previous = last_token[arc] if last_best[arc] > cutoff else NONE
                entry = node_tokens - 1 if inflow > cutoff else NONE
                last_best[arc] = nothing
                if at_end or (previous == NONE and entry == NONE):
                    continue

                if entry == NONE:
                    inflow = nothing
                token_best = emitted = nothing
                for j in range(first[hmm + 1] - first[hmm]):
                    state = states[first[hmm] + j]
                    stayed = nothing if previous == NONE else alpha[previous, j]
                    emitted = plus(semiring, stayed, inflow)
                    if waits and math.isnan(frames[t, state]) and emitted > nothing:
                        score_run(pending, state, t, frames)
                    if semiring != PROBABILITY:
                        emitted += frames[t, state] - shift
                    elif emitted > nothing:
                        if emission_in[state] != t:
                            emission[state] = math.exp(frames[t, state] - shift)
                            emission_in[state] = t
                        emitted *= emission[state]
                    emitted = emitted if emitted > floor else nothing
                    alpha[tokens, j], inflow = emitted, stayed
                    token_best = max(token_best, emitted)
                    if emitted > best:
                        best, best_state = emitted, state
                if token_best == nothing:
                    continue
                floor = times(semiring, best, margin)

                trellis.token_arc[tokens] = arc
                trellis.token_previous[tokens], trellis.token_entry[tokens] = previous, entry
                last_token[arc], last_best[arc], busy_in[node] = tokens, token_best, t + 1
                tokens += 1
                if emitted > arrived[later, target]:
                    via[later, target] = arc
                arrived[later, target] = plus(semiring, arrived[later, target], emitted)
                low, high = min(low, node, target), max(high, node, target)

        trellis.first_node_token[t + 1] = node_tokens
        if not at_end:
            trellis.first_token[t + 1] = tokens
            if semiring == PROBABILITY and not 1 / _RANGE < best < _RANGE:
                return _OUT_OF_RANGE
            if best == nothing:
                return _LOST

    any_at_end = node_tokens > trellis.first_node_token[-2]
    return _REACHED if any_at_end and trellis.token_node[node_tokens - 1] == nodes - 1 else _LOST
