"""String MCE: the transcript against the N best other sentences."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Ints
from dist_train.criteria.base import Discriminative, Outcome
from dist_train.criteria.losses import RivalsLoss
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import Graph, used_states
from dist_train.graphs.nbest import n_best
from dist_train.graphs.restrict import restrict
from dist_train.models.scores import Scores


class Sentences(NamedTuple):
    graphs: list[Graph]  # the transcript's, then its competitors'
    wanted: Ints  # states


class StringClassificationError(RivalsLoss, Discriminative[Sentences]):
    name: Literal["mce_string"] = "mce_string"
    competitors: int = Field(5, ge=1, description="Length of the N-best list.")
    beam: float = Field(20.0, gt=0, description="Beam of the search, and of each sentence's sum.")

    def prepare(self, graph: Graph, words: Ints, score: Callable[[], Scores]) -> Sentences:
        found = n_best(graph, score(), self.competitors + 1, self.beam)
        others = [each.words for each in found if not np.array_equal(each.words, words)]
        graphs = [restrict(graph, each)[0] for each in (words, *others[: self.competitors])]
        return Sentences(graphs, np.unique(np.concatenate([used_states(each) for each in graphs])))

    def evaluate(self, supervision: Sentences, scores: Scores) -> Outcome:
        right, *rivals = (forward_backward(each, scores, self.beam) for each in supervision.graphs)
        leads = np.array([[rival.log_total - right.log_total for rival in rivals]])
        loss, (weights,) = self.rivals_loss(leads)
        gradient = right.posteriors.scaled(weights.sum())
        for rival, weight in zip(rivals, weights, strict=True):
            gradient = gradient.minus(rival.posteriors.scaled(weight))
        return Outcome(-loss, gradient, right.posteriors)
