"""MDE: the expected score of a detector, over an N-best list and the reference.

Canterla and Johnsen, "Minimum detection error training of subword detectors".
"""

from typing import Any, Literal

import numpy as np
from pydantic import Field, InstanceOf
from scipy.special import softmax

from dist_train.common.arrays import Floats
from dist_train.criteria.base import Outcome
from dist_train.models.scores import Scores
from dist_train.tasks.detection.base import DetectorCriterion, DetectorKeys, NBestList, TargetClass
from dist_train.tasks.detection.counting import as_counts


class MdeKeys(DetectorKeys):
    name: Literal["mde"] = "mde"
    pooled: bool = Field(
        False, description="Score the corpus's expected counts, not each sentence alone."
    )

    def criterion(self, target: TargetClass) -> "MinimumDetectionError":
        return MinimumDetectionError(**dict(self), target=target)


class MinimumDetectionError(MdeKeys, DetectorCriterion):
    @property
    def tallies(self) -> bool:
        return self.pooled

    def tally(self, supervision: NBestList, scores: Scores) -> Floats:
        return np.append(softmax(supervision.paths.log_ratios(scores)) @ supervision.outcomes, 1)

    def given(self, tallied: Floats) -> "PooledDetectionError":
        return PooledDetectionError(**dict(self), expected=tallied[:-1] / max(tallied[-1], 1))

    def evaluate(self, supervision: NBestList, scores: Scores) -> Outcome:
        """Return the expected score and its gradient: equations 4, 6 and 8."""
        gains = self._gains(supervision.outcomes)
        posteriors = softmax(supervision.paths.log_ratios(scores))
        mean = float(posteriors @ gains)
        return Outcome(mean, supervision.paths.gradient(posteriors * (gains - mean), scores))

    def _gains(self, outcomes: Floats) -> Floats:
        return self.target.metric.score(outcomes)


class PooledDetectionError(MinimumDetectionError):
    expected: InstanceOf[np.ndarray[Any, Any]]  # [outcomes] per utterance, over the corpus

    def _gains(self, outcomes: Floats) -> Floats:
        metric = self.target.metric
        # The tangent of U/V at the corpus's counts has its value and its gradient.
        pooled, (above, below) = metric.score(self.expected), metric.fraction(as_counts(outcomes))
        _, mean_below = metric.fraction(as_counts(self.expected))
        return pooled + (above - pooled * below) / (mean_below or 1)
