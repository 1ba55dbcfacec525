"""MDE: the expected score of a detector, over an N-best list and the reference.

Canterla and Johnsen, "Minimum detection error training of subword detectors".
"""

from typing import Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr
from scipy.special import softmax

from dist_train.common.arrays import Floats
from dist_train.criteria.base import Outcome
from dist_train.criteria.detection import DetectorCriterion, Hypotheses
from dist_train.models.scores import Scores
from dist_train.scoring.detection import as_counts


class MinimumDetectionError(DetectorCriterion):
    name: Literal["mde"] = "mde"
    pooled: bool = Field(
        False, description="Score the corpus's expected counts, not each sentence alone."
    )
    _expected: Floats = PrivateAttr()  # [outcomes] per utterance, over the corpus

    @property
    def tallies(self) -> bool:
        return self.pooled

    def tally(self, supervision: Hypotheses, scores: Scores) -> Floats:
        return np.append(softmax(supervision.paths.leads(scores)) @ supervision.outcomes, 1)

    def given(self, tallied: Floats) -> Self:
        informed = self.model_copy()
        informed._expected = tallied[:-1] / max(tallied[-1], 1)
        return informed

    def evaluate(self, supervision: Hypotheses, scores: Scores) -> Outcome:
        """Equations 4, 6 and 8."""
        gains = self._gains(supervision.outcomes)
        posteriors = softmax(supervision.paths.leads(scores))
        mean = float(posteriors @ gains)
        return Outcome(mean, supervision.paths.gradient(posteriors * (gains - mean), scores))

    def _gains(self, outcomes: Floats) -> Floats:
        metric = self._target.metric
        if not self.pooled:
            return metric.score(outcomes)
        # The tangent of U/V at the corpus's counts has its value and its gradient.
        pooled, (above, below) = metric.score(self._expected), metric.fraction(as_counts(outcomes))
        _, mean_below = metric.fraction(as_counts(self._expected))
        return pooled + (above - pooled * below) / (mean_below or 1)
