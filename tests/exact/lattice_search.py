"""Lattices of any small graph, from a trellis that keeps every token: an oracle for the search."""

import math

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.graphs.graph import NONE, Graph, Spans, copy_arcs, count_nodes, number_nodes
from dist_train.graphs.lattice import Lattice, LatticeSettings, with_segments
from dist_train.graphs.semiring import BEST
from dist_train.graphs.trellis import Trellis, forward
from dist_train.graphs.viterbi import best_path
from dist_train.models.scores import Scores

ROUNDING = 1e-7  # two sums of one path's scores may differ by this much


def make_lattice(graph: Graph, *found: Spans) -> Lattice:
    """The union of sets of spans of `graph`. A path that is in several of them counts once."""
    nodes = count_nodes(graph)
    arc, start, end = np.unique(np.hstack([np.array(spans) for spans in found]), axis=1)
    keys, source, target = number_nodes(
        start * nodes + graph.source[arc], end * nodes + graph.target[arc]
    )
    return with_segments(copy_arcs(graph, arc, source, target), keys // nodes)


def search_spans(graph: Graph, scores: Scores, settings: LatticeSettings) -> Spans:
    """Every span lies on a whole path, and the best path is always there."""
    trellis = forward(graph, scores, BEST, settings.search_beam)
    spans, behind = _collect(trellis, graph, scores.frames, settings.beam, settings.boundary_beam)
    most = int(settings.arcs_per_frame * len(scores.frames))
    if len(spans) > most:
        # No arc of a path is further behind than that path, so a threshold leaves paths whole.
        first_dropped = np.partition(behind, most)[most]
        if first_dropped < 2 * ROUNDING:  # paths that tie, as in a flat model, fill it alone
            return best_path(graph, scores, settings.search_beam).spans
        spans = spans[behind < first_dropped - ROUNDING]
    return Spans(*spans.T)


def _collect(
    trellis: Trellis, graph: Graph, frames: Floats, beam: float, boundary_beam: float
) -> tuple[Ints, Floats]:
    """Rows of (arc, start, end), and how far the best path through each is behind the best.

    It works back from the end. α is exact, so α + β says at once whether a span is worth keeping.
    """
    first, states = graph.topology.first, graph.topology.states
    alpha = trellis.token_alpha
    node_token_beta = np.full(trellis.first_node_token[-1], -math.inf)
    node_token_beta[-1] = 0.0
    best = trellis.node_alpha[len(node_token_beta) - 1]
    threshold = best - beam - ROUNDING
    node_beta = np.full(count_nodes(graph), -math.inf)  # at the boundary `end`
    beta = np.empty(alpha.shape[1] + 1)
    spans, behind = [], []

    for end in range(len(frames), -1, -1):
        marks = range(trellis.first_node_token[end + 1] - 1, trellis.first_node_token[end] - 1, -1)
        for mark in marks:
            node = trellis.token_node[mark]
            for arc in range(graph.first_arc[node], graph.first_arc[node + 1]):
                if graph.hmm[arc] == NONE:
                    onward = trellis.arc_value[arc] + node_beta[graph.target[arc]]
                    if trellis.node_alpha[mark] + onward > threshold:
                        spans.append((arc, end, end))
                        behind.append(best - trellis.node_alpha[mark] - onward)
                        node_token_beta[mark] = max(node_token_beta[mark], onward)
            node_beta[node] = node_token_beta[mark]
        if end == 0:
            break

        for last_token in range(trellis.first_token[end - 1], trellis.first_token[end]):
            arc = trellis.token_arc[last_token]
            hmm, after = graph.hmm[arc], node_beta[graph.target[arc]]
            length = first[hmm + 1] - first[hmm]
            through = alpha[last_token, length - 1] + after
            if through <= threshold:
                continue
            floor = max(threshold, through - boundary_beam - ROUNDING)
            beta[:] = -math.inf
            beta[length - 1] = after
            token, start, alive = last_token, end - 1, True
            while token != NONE and alive:  # walk this HMM back to each start worth keeping
                alive = False
                for j in range(length):
                    if alpha[token, j] + beta[j] > floor:
                        beta[j] += frames[start, states[first[hmm] + j]] - trellis.shift[start]
                        alive = True
                    else:
                        beta[j] = -math.inf
                entry, onward = trellis.token_entry[token], trellis.arc_value[arc] + beta[0]
                if entry != NONE and trellis.node_alpha[entry] + onward > floor:
                    spans.append((arc, start, end))
                    behind.append(best - trellis.node_alpha[entry] - onward)
                    node_token_beta[entry] = max(node_token_beta[entry], onward)
                for j in range(length):
                    beta[j] = max(beta[j], beta[j + 1])
                token, start = trellis.token_previous[token], start - 1
        for mark in marks:
            node_beta[trellis.token_node[mark]] = -math.inf

    return np.array(spans), np.array(behind)
