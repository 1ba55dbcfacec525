"""The best path through a graph."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Ints
from dist_train.common.compiled import kernel
from dist_train.graphs.forward_backward import PathSum
from dist_train.graphs.graph import NONE, Graph, Spans, count_visits
from dist_train.graphs.semiring import BEST
from dist_train.graphs.trellis import Trellis, forward
from dist_train.models.scores import Posteriors, Scores


class Alignment(NamedTuple):
    score: float
    spans: Spans  # in path order, empty arcs included
    states: Ints  # [frames]


def best_path(graph: Graph, scores: Scores, beam: float = math.inf) -> Alignment:
    trellis = forward(graph, scores, BEST, beam)
    spans, states = _trace_back(trellis, graph)
    return Alignment(trellis.log_total, Spans(*spans[::-1].T), states)


def best_path_posteriors(graph: Graph, scores: Scores, beam: float = math.inf) -> PathSum:
    """The best path's score, and posteriors that put all the mass on that path."""
    path = best_path(graph, scores, beam)
    frames = np.zeros(scores.frames.shape)
    frames[np.arange(len(frames)), scores.columns(path.states)] = 1
    crossings = np.bincount(path.spans.arc, minlength=len(graph.hmm)).astype(np.float64)
    visits = count_visits(graph, crossings, len(scores.visits))
    return PathSum(path.score, Posteriors(frames, visits))


@kernel
def _trace_back(trellis: Trellis, graph: Graph) -> tuple[Ints, Ints]:
    """Rows of (arc, start, end), last arc first, and the state in each frame."""
    first, states = graph.topology.first, graph.topology.states
    t, node_token = len(trellis.shift), trellis.first_node_token[-1] - 1
    spans, path_states = [], np.empty(t, np.int64)
    while node_token > 0:
        arc, end = trellis.node_via[node_token], t
        hmm = graph.hmm[arc]
        if hmm == NONE:
            while trellis.token_node[node_token] != graph.source[arc]:
                node_token -= 1
        else:
            token = trellis.first_token[t - 1]
            while trellis.token_arc[token] != arc:
                token += 1
            j = first[hmm + 1] - first[hmm] - 1
            while j >= 0:  # repeat each choice between staying and stepping in
                t -= 1
                path_states[t] = states[first[hmm] + j]
                node_token, token = trellis.token_entry[token], trellis.token_previous[token]
                if j > 0:
                    inflow = trellis.token_alpha[token, j - 1]
                elif node_token != NONE:
                    inflow = trellis.node_alpha[node_token] + trellis.arc_value[arc]
                else:
                    inflow = -math.inf
                if token == NONE or inflow > trellis.token_alpha[token, j]:
                    j -= 1
        spans.append((arc, t, end))
    return np.array(spans), path_states
