"""Boosted MMI: a competing path gains e^boost for every frame that it spends in a wrong phone."""

from typing import Literal

from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.criteria.competition import AnyCompetition, SequenceCriterion
from dist_train.criteria.mmi import log_posterior
from dist_train.graphs.summed import Summed


class BoostedMutualInformation(SequenceCriterion):
    name: Literal["bmmi"] = "bmmi"
    boost: float = Field(0.1, ge=0, description="Log score added for each frame in a wrong phone.")

    def sums(self, supervision: AnyCompetition) -> list[Summed]:
        bonus = self.boost * (1 - supervision.right_phones())
        return [Summed(supervision.reference), Summed(supervision.everything, bonus=bonus)]

    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        return log_posterior(sums)
