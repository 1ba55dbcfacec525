"""Maximum likelihood: log p(X, transcript)."""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import OfPathSums, Outcome
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import Graph, used_states
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Summed
from dist_train.graphs.viterbi import best_path_posteriors
from dist_train.models.scores import Reached, Scores


class NumeratorGraph(NamedTuple):
    graph: Graph
    wanted: Reached


class MaximumLikelihood(OfPathSums[NumeratorGraph]):
    discriminative: ClassVar[bool] = False

    name: Literal["ml"] = "ml"
    acoustic_scale: float = Field(1.0, gt=0, description="Factor on the acoustic log scores.")
    alignment: Literal["baum_welch", "viterbi"] = Field(
        "baum_welch", description="Sum over all state paths, or take the best."
    )
    beam: float = Field(200.0, gt=0, description="Alignment beam; widened when it loses the end.")

    def prepare(
        self, space: SearchSpace, words: Ints, score: Callable[[], Scores]
    ) -> NumeratorGraph:
        graph = space.numerator(words)
        return NumeratorGraph(graph, Reached(used_states(graph)))

    @property
    def only_sums(self) -> bool:
        return self.alignment == "baum_welch"

    def sums(self, supervision: NumeratorGraph) -> list[Summed]:
        return [Summed(supervision.graph, self.beam)]

    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        return float(sums[0]), np.ones(1)

    def evaluate(self, supervision: NumeratorGraph, scores: Scores) -> Outcome:
        if not self.only_sums:
            log_total, posteriors = best_path_posteriors(supervision.graph, scores, self.beam)
            some = scores.frames[::-8]
            # At a flat start every state scores alike, and a best path is arbitrary.
            spread = np.fmax.reduce(some, axis=1) - np.fmin.reduce(some, axis=1)
            if spread.max() > 1e-3 or some.shape[1] == 1:  # one state has none to differ from
                return Outcome(log_total, posteriors, lambda: posteriors)
        log_total, posteriors = forward_backward(supervision.graph, scores, self.beam)
        return Outcome(log_total, posteriors, lambda: posteriors)
