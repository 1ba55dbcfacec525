"""Boosted MMI: a competing path gains e^boost for every frame that it spends in a wrong phone."""

from typing import Literal

from pydantic import Field

from dist_train.criteria.base import Outcome
from dist_train.criteria.competition import AnyCompetition, SequenceCriterion
from dist_train.criteria.mmi import log_posterior
from dist_train.models.scores import Scores


class BoostedMutualInformation(SequenceCriterion):
    name: Literal["bmmi"] = "bmmi"
    boost: float = Field(0.1, ge=0, description="Log score added for each frame in a wrong phone.")

    def evaluate(self, supervision: AnyCompetition, scores: Scores) -> Outcome:
        errors = 1 - supervision.right_phones()
        boosted = scores._replace(frames=scores.frames + self.boost * errors)
        return log_posterior(supervision, scores, boosted)
