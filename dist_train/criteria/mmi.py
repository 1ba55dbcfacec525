"""Maximum mutual information: log P(transcript | X)."""

from typing import Literal

from dist_train.criteria.base import Outcome
from dist_train.criteria.competition import Competition, SequenceCriterion, path_sum
from dist_train.models.scores import Scores


class MutualInformation(SequenceCriterion):
    name: Literal["mmi"] = "mmi"

    def evaluate(self, supervision: Competition, scores: Scores) -> Outcome:
        numerator = path_sum(supervision.reference, scores)
        denominator = path_sum(supervision.everything, scores)
        return Outcome(
            objective=numerator.log_total - denominator.log_total,
            gradient=numerator.posteriors.minus(denominator.posteriors),
            reference=numerator.posteriors,
        )
