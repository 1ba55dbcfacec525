"""String MCE: the transcript against the N best other sentences."""

from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import OfTotals, Renewable
from dist_train.criteria.losses import CompetitorsLoss
from dist_train.graphs.graph import Graph
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Summed
from dist_train.models.scores import Reached, Scores


class Sentences(NamedTuple):
    graphs: list[Graph]  # the transcript's, then its competitors'
    wanted: Reached = Reached()


class StringClassificationError(CompetitorsLoss, Renewable, OfTotals[Sentences]):
    name: Literal["mce_string"] = "mce_string"
    competitors: int = Field(5, ge=1, description="Length of the N-best list.")
    beam: float = Field(20.0, gt=0, description="Beam of the search, and of each sentence's sum.")

    @property
    def search_key(self) -> Hashable:
        return self.acoustic_scale, self.name, self.competitors, self.beam

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> Sentences:
        found = space.best_sentences(score, self.competitors + 1, self.beam)
        others = [each for each in found if not np.array_equal(each, words)]
        return Sentences([space.numerator(each) for each in (words, *others[: self.competitors])])

    def sums(self, supervision: Sentences) -> list[Summed]:
        return [Summed(each, self.beam) for each in supervision.graphs]

    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        loss, (weights,) = self.competitors_loss(sums[None, 1:] - sums[0])
        return -loss, np.append(weights.sum(), -weights)
