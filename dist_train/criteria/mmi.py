"""Maximum mutual information: log P(transcript | X)."""

from typing import Literal

from dist_train.criteria.base import Outcome
from dist_train.criteria.competition import AnyCompetition, SequenceCriterion, path_sum
from dist_train.models.scores import Scores


class MutualInformation(SequenceCriterion):
    name: Literal["mmi"] = "mmi"

    def evaluate(self, supervision: AnyCompetition, scores: Scores) -> Outcome:
        return log_posterior(supervision, scores, scores)


def log_posterior(supervision: AnyCompetition, scores: Scores, competing: Scores) -> Outcome:
    numerator = path_sum(supervision.reference, scores)
    denominator = path_sum(supervision.everything, competing)
    return Outcome(
        objective=numerator.log_total - denominator.log_total,
        gradient=numerator.posteriors.minus(denominator.posteriors),
        reference=numerator.posteriors,
    )
