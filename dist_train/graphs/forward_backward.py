"""The sum over all paths of a graph, and the state posteriors."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.common.compiled import kernel
from dist_train.graphs.graph import NONE, Graph, count_nodes, count_visits
from dist_train.graphs.semiring import LOG, PROBABILITY, from_log, plus, times, to_probability, zero
from dist_train.graphs.trellis import Trellis, forward
from dist_train.models.scores import Posteriors, Scores

NEGLIGIBLE_POSTERIOR = 1e-16  # the backward pass follows no less; most of a beam has less


class PathSum(NamedTuple):
    log_total: float
    posteriors: Posteriors  # the derivative of `log_total` by the scores


def forward_backward(graph: Graph, scores: Scores, beam: float = math.inf) -> PathSum:
    for semiring in (PROBABILITY, LOG):
        trellis = forward(graph, scores, semiring, beam)
        frames, crossings, backward_over_forward = _backward(trellis, graph, scores.frames)
        if abs(backward_over_forward - 1) < 1e-6:  # else the probabilities left float64's range
            visits = count_visits(graph, crossings, len(scores.visits))
            return PathSum(trellis.log_total, Posteriors(frames, visits))
    raise ArithmeticError("the forward and backward totals disagree")


@kernel
def _backward(trellis: Trellis, graph: Graph, frames: Floats) -> tuple[Floats, Floats, float]:
    """Posteriors per frame and state, crossings per HMM arc, and the ratio of the two totals.

    β starts at one over the forward total, so that α·β is a posterior as it stands.
    """
    semiring, alpha = trellis.semiring, trellis.token_alpha
    first, states = graph.topology.first, trellis.columns
    nothing, negligible = zero(semiring), from_log(semiring, math.log(NEGLIGIBLE_POSTERIOR))
    posteriors, crossings = np.zeros(frames.shape), np.zeros(len(graph.hmm))
    node_token_beta = np.full(trellis.first_node_token[-1], nothing)
    final = trellis.node_alpha[len(node_token_beta) - 1]
    node_token_beta[-1] = 1.0 / final if semiring == PROBABILITY else -final
    beta = np.full((trellis.first_token[-1], alpha.shape[1]), nothing)
    node_beta = np.full(count_nodes(graph), nothing)  # at the current boundary
    emission, emission_in = np.empty(frames.shape[1]), np.full(frames.shape[1], NONE)

    for t in range(len(frames) - 1, -2, -1):
        begin, end = trellis.first_node_token[t + 1], trellis.first_node_token[t + 2]
        node_tokens = range(end - 1, begin - 1, -1)
        for node_token in node_tokens:
            node, total = trellis.token_node[node_token], node_token_beta[node_token]
            for arc in range(graph.first_arc[node], graph.first_arc[node + 1]):
                if graph.hmm[arc] == NONE:
                    onward = times(semiring, trellis.arc_value[arc], node_beta[graph.target[arc]])
                    total = plus(semiring, total, onward)
            node_beta[node] = node_token_beta[node_token] = total
        if t < 0:
            break

        for token in range(trellis.first_token[t], trellis.first_token[t + 1]):
            arc, previous = trellis.token_arc[token], trellis.token_previous[token]
            hmm = graph.hmm[arc]
            last = first[hmm + 1] - first[hmm] - 1
            beta[token, last] = plus(semiring, beta[token, last], node_beta[graph.target[arc]])
            onward = nothing  # b_t(j)·β_t(j)
            for j in range(last, -1, -1):
                from_next, onward = onward, nothing
                posterior = times(semiring, alpha[token, j], beta[token, j])
                if posterior > negligible:
                    state = states[first[hmm] + j]
                    posteriors[t, state] += to_probability(semiring, posterior)
                    if emission_in[state] != t:
                        emission[state] = from_log(semiring, frames[t, state] - trellis.shift[t])
                        emission_in[state] = t
                    onward = times(semiring, emission[state], beta[token, j])
                if previous != NONE:
                    beta[previous, j] = plus(semiring, onward, from_next)
            entry = trellis.token_entry[token]
            if entry != NONE and onward > nothing:
                onward = times(semiring, trellis.arc_value[arc], onward)
                node_token_beta[entry] = plus(semiring, node_token_beta[entry], onward)
                crossing = times(semiring, trellis.node_alpha[entry], onward)
                crossings[arc] += to_probability(semiring, crossing)
        for node_token in node_tokens:
            node_beta[trellis.token_node[node_token]] = nothing

    return posteriors, crossings, to_probability(semiring, node_token_beta[0])
