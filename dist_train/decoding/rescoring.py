"""Rescoring a lattice with another language model, of any order."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import kernel, wide
from dist_train.corpus.language_model import END, LanguageModel, Ngrams, advance
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.lattices import ScoredLattice, Weights
from dist_train.graphs.graph import NONE, Graph, copy_arcs, count_nodes, with_word_penalty

MOST_HISTORIES = 32  # at one node
MOST_ARCS = 1_500_000  # of the rescored lattice; a long one keeps fewer histories
UNKNOWN_LOG_PROBABILITY = -20.0  # of a word that only the first pass knows


class Rescorer(NamedTuple):
    ngrams: Ngrams
    start: tuple[int, float]
    words: Ints  # the model's number for each word of the lexicon, and last for the sentence's end

    @classmethod
    def of(cls, model: LanguageModel, lexicon: Lexicon) -> "Rescorer":
        words = np.array([model.word_ids.get(word, NONE) for word in (*lexicon.words, END)])
        return cls(model.ngrams, (int(model.start[0]), float(model.start[1])), words)

    def rescore(self, lattice: ScoredLattice, weights: Weights, beam: float) -> ScoredLattice:
        """Add this model's log probabilities to a lattice whose weights hold no model's.

        A node is split by the histories that reach it, and keeps those within `beam` of its best
        under `weights`. Backing off is exact, as it is not in the first pass.
        """
        graph = lattice.graph
        scores = with_word_penalty(graph, weights.word_penalty).weight
        scores = scores + lattice.acoustic / weights.lm_weight
        most = int(np.clip(MOST_ARCS // len(scores), 1, MOST_HISTORIES))
        arc, source, target, added = _expand(graph, scores, self, float(beam), most)
        order = np.argsort(source, kind="stable")
        arc, source, target, added = arc[order], source[order], target[order], added[order]
        time = np.zeros(target.max() + 1, np.int64)
        time[target] = lattice.time[graph.target[arc]]
        rescored = copy_arcs(graph, arc, source, target)
        rescored = rescored._replace(weight=rescored.weight + added)
        return ScoredLattice(rescored, time, lattice.acoustic[arc])


@kernel
def _expand(
    graph: Graph, scores: Floats, model: Rescorer, beam: float, most: int
) -> tuple[Ints, Ints, Ints, Floats]:
    """For each new arc: the arc that it copies, its source, its target, and its log probability."""
    nodes, incoming = count_nodes(graph), np.argsort(graph.target, kind="mergesort")
    first_new = np.zeros(nodes + 1, np.int64)  # each node's new nodes, best first
    first_new[1], histories, bests = 1, [model.start[0]], [0.0]
    room = len(scores) * most
    arcs, sources = np.empty(room, np.int64), np.empty(room, np.int64)
    targets, added = np.empty(room, np.int64), np.empty(room)
    count = position = 0
    for node in range(1, nodes):
        begun, best_of = count, {0: 0.0}
        best_of.clear()
        while position < len(incoming) and graph.target[incoming[position]] == node:
            arc, position = incoming[position], position + 1
            for source in range(first_new[graph.source[arc]], first_new[graph.source[arc] + 1]):
                history, weight = histories[source], model.start[1] if source == 0 else 0.0
                if graph.word[arc] != NONE or node == nodes - 1:
                    after, step = advance(model.ngrams, history, model.words[graph.word[arc]])
                    history = 0 if node == nodes - 1 else wide(after)
                    weight += step if step > -np.inf else UNKNOWN_LOG_PROBABILITY
                total = bests[source] + scores[arc] + weight
                if history not in best_of or total > best_of[history]:
                    best_of[history] = total
                arcs[count], sources[count], targets[count] = arc, source, history
                added[count] = weight
                count += 1

        ranked = sorted([(-total, history) for history, total in best_of.items()])
        for loss, history in ranked[:most]:
            if loss <= ranked[0][0] + beam:
                histories.append(history)
                bests.append(-loss)
        first_new[node + 1], pending, count = len(histories), count, begun
        for index in range(begun, pending):
            for target in range(first_new[node], len(histories)):
                if histories[target] == targets[index]:
                    arcs[count], sources[count] = arcs[index], sources[index]
                    targets[count], added[count] = target, added[index]
                    count += 1
                    break
    return arcs[:count], sources[:count], targets[:count], added[:count]
