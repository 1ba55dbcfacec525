"""A decoder's lattice, on which weights are tried without another search."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.decoding.segments import best_states, summed_scores
from dist_train.graphs.graph import NONE, Graph, Spans, arc_scores, with_word_penalty
from dist_train.graphs.lattice import arc_posteriors, best_arcs, with_segments
from dist_train.graphs.nbest import n_best
from dist_train.graphs.phone_string import PhoneString, phone_string
from dist_train.graphs.segments import Segments
from dist_train.graphs.viterbi import Alignment
from dist_train.graphs.word_lattice import WordLattice, word_lattice
from dist_train.models.scores import NO_FRAMES, ScoreStream


class Weights(NamedTuple):
    """A path scores acoustic / lm_weight + log P(words) − word_penalty per word."""

    lm_weight: float
    word_penalty: float


class BestPath(NamedTuple):
    score: float
    arcs: Ints  # in their order, empty ones included


class ScoredLattice(NamedTuple):
    """Phones with their times, and their acoustic scores apart from the language model's."""

    graph: Graph  # every arc leads to a higher node
    time: Ints  # [nodes] frame boundaries
    acoustic: Floats  # [arcs] unscaled, of each phone's best sequence of states

    def best_path(self, weights: Weights) -> BestPath:
        return BestPath(*best_arcs(self.graph, self._totals(weights)))

    def words(self, path: BestPath) -> Ints:
        words = self.graph.word[path.arcs]
        return words[words != NONE]

    def phones(self, path: BestPath, scores: ScoreStream) -> PhoneString:
        graph, (score, arcs) = self.graph, path
        arcs = arcs[graph.hmm[arcs] != NONE]
        spans = Spans(arcs, self.time[graph.source[arcs]], self.time[graph.target[arcs]])
        states = best_states(Segments(graph.hmm[arcs], *spans[1:]), graph.topology, scores)
        return phone_string(graph, Alignment(score, spans, states))

    def n_best(self, weights: Weights, count: int, ignored: Ints) -> list[tuple[Ints, float]]:
        """Sentences and their scores, best first. Of those alike but for `ignored` words, one."""
        word = np.where(np.isin(self.graph.word, ignored), NONE, self.graph.word)
        # With each arc's whole score as its weight, the search needs no frames.
        weight, hmm = self._totals(weights), np.full(len(word), NONE)
        graph = self.graph._replace(hmm=hmm, word=word, weight=weight)
        return [(each.words, float(each.score)) for each in n_best(graph, NO_FRAMES, count)]

    def posteriors(self, weights: Weights, scores: ScoreStream) -> Floats:
        """The posterior of each arc. Inside a phone, every state path counts."""
        graph, scale = with_word_penalty(self.graph, weights.word_penalty), 1 / weights.lm_weight
        _, _, segment, segments = with_segments(graph, self.time)
        frames = np.append(summed_scores(segments, graph.topology, scores, scale), 0)[segment]
        return arc_posteriors(graph, arc_scores(graph, scale * scores.visits) + frames)[1]

    def viterbi_posteriors(self, weights: Weights) -> Floats:
        """The posterior of each arc, with only the best state path inside a phone."""
        return arc_posteriors(self.graph, self._totals(weights))[1]

    def of_words(self, weights: Weights) -> WordLattice:
        graph = with_word_penalty(self.graph, weights.word_penalty)
        return word_lattice(graph, self.time, self.acoustic / weights.lm_weight)

    def _totals(self, weights: Weights) -> Floats:
        """Each arc's whole score."""
        graph = with_word_penalty(self.graph, weights.word_penalty)
        return graph.weight + self.acoustic / weights.lm_weight
