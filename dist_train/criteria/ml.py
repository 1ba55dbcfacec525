"""Maximum likelihood: log p(X, transcript)."""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

from pydantic import Field

from dist_train.common.arrays import Ints
from dist_train.criteria.base import OfPathSums, Outcome
from dist_train.graphs.graph import Graph, used_states
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Gradient, Summed, Sums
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

    def sums(self, supervision: NumeratorGraph) -> list[Summed]:
        summed = Summed(supervision.graph, self.beam)
        return [
            summed._replace(counts="best_unless_flat") if self.alignment == "viterbi" else summed
        ]

    def outcome(self, supervision: NumeratorGraph, sums: Sums[Gradient]) -> Outcome[Gradient]:
        posteriors = sums.gradient(0)
        return Outcome(float(sums.values[0]), posteriors, lambda: posteriors)
