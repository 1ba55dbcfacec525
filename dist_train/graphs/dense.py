"""The best words of a very small graph, such as a loop of phones, with nothing pruned.

Every state is alive in every frame, so there are no tokens to keep: on a loop of monophones that
is many times as quick as a beam.
"""

import math

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import kernel
from dist_train.graphs.graph import NONE, Graph, arc_scores, count_nodes
from dist_train.models.scores import Scores


def best_words(graph: Graph, scores: Scores, offsets: Scores | None = None) -> Ints:
    """The best path's words, with any [states] `offsets` on the scores; none if no path fits."""
    per_frame, per_visit = offsets[:2] if offsets else np.zeros((2, len(scores.visits)))
    arc_value = arc_scores(graph, scores.visits + per_visit)
    words = graph.word[_best_arcs(graph, arc_value, scores.frames, per_frame)]
    return words[words != NONE]


@kernel
def _best_arcs(graph: Graph, arc_value: Floats, frames: Floats, per_frame: Floats) -> Ints:
    first, states, nodes = graph.topology.first, graph.topology.states, count_nodes(graph)
    # The states of all arcs in a row. Each holds its best path's score and when that entered.
    first_slot = np.zeros(len(graph.hmm) + 1, np.int64)
    for arc, hmm in enumerate(graph.hmm):
        first_slot[arc + 1] = first_slot[arc] + (0 if hmm == NONE else first[hmm + 1] - first[hmm])
    score, entered = np.full(first_slot[-1], -math.inf), np.zeros(first_slot[-1], np.int64)
    # The same for each node at each frame boundary, with the arc by which the path came.
    arrived = np.full((len(frames) + 1, nodes), -math.inf)
    via, since = np.empty(arrived.shape, np.int64), np.empty(arrived.shape, np.int64)
    arrived[0, 0] = 0

    for t in range(len(frames) + 1):
        for arc, hmm in enumerate(graph.hmm):  # by source, so each is complete before it is left
            inflow, start, end = arrived[t, graph.source[arc]] + arc_value[arc], t, t
            if hmm != NONE:
                if t == len(frames):
                    continue
                end, link, outflow, began = t + 1, first[hmm], -math.inf, t
                for slot in range(first_slot[arc], first_slot[arc + 1]):
                    stayed, stayed_from, state = score[slot], entered[slot], states[link]
                    outflow = max(inflow, stayed) + frames[t, state] + per_frame[state]
                    began = stayed_from + (inflow > stayed) * (start - stayed_from)
                    score[slot], entered[slot] = outflow, began
                    inflow, start, link = stayed, stayed_from, link + 1
                inflow, start = outflow, began
            target = graph.target[arc]
            if inflow > arrived[end, target]:
                arrived[end, target], via[end, target], since[end, target] = inflow, arc, start

    path, t, node = [0][:0], len(frames), nodes - 1
    while arrived[t, node] > -math.inf and (t > 0 or node > 0):
        last = via[t, node]
        path.append(last)
        t, node = since[t, node], graph.source[last]
    return np.array(path)[::-1]
