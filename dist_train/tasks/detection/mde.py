"""MDE: the expected score of a detector, over an N-best list and the reference.

Canterla and Johnsen, "Minimum detection error training of subword detectors".
"""

from typing import Any, Literal

import numpy as np
from pydantic import Field, InstanceOf
from scipy.special import softmax

from dist_train.common.arrays import Floats
from dist_train.criteria.base import Outcome
from dist_train.graphs.cpu_sums import CpuSums
from dist_train.graphs.summed import Gradient, Sums
from dist_train.models.scores import Scores
from dist_train.tasks.detection.base import DetectorCriterion, DetectorKeys, NBestList, TargetClass
from dist_train.tasks.detection.counting import OUTCOMES, as_counts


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
        return self.tally_of(supervision, CpuSums(self.sums(supervision), scores))

    def tally_of(self, supervision: NBestList, sums: Sums[Any]) -> Floats:
        posteriors = softmax(sums.log_ratios(0), axis=1)
        return np.append(np.einsum("ij,ijk", posteriors, supervision.outcomes), 1)

    def given(self, tallied: Floats) -> "PooledDetectionError":
        """The tangent of U/V at the corpus's counts has its value and its gradient."""
        expected, metric = tallied[:-1] / max(tallied[-1], 1), self.target.metric
        score, (_, mean_below) = float(metric.score(expected)), metric.fraction(as_counts(expected))
        above, below = metric.fraction(as_counts(np.eye(OUTCOMES)))
        slopes = (above - score * below) / (mean_below or 1)
        return PooledDetectionError(**dict(self), score=score, slopes=slopes)

    def outcome(self, supervision: NBestList, sums: Sums[Gradient]) -> Outcome[Gradient]:
        """Return the expected score and its gradient: equations 4, 6 and 8, summed over pieces."""
        gains = self._gains(supervision.outcomes)
        posteriors = softmax(sums.log_ratios(0), axis=1)
        means = (posteriors * gains).sum(axis=1, keepdims=True)
        return Outcome(float(means.sum()), sums.listed_gradient(0, posteriors * (gains - means)))

    def _gains(self, outcomes: Floats) -> Floats:
        return self.target.metric.score(outcomes)


class PooledDetectionError(MinimumDetectionError):
    score: InstanceOf[float]  # of the corpus's expected counts
    slopes: InstanceOf[np.ndarray[Any, Any]]  # [outcomes] its derivative by an utterance's mean

    def _gains(self, outcomes: Floats) -> Floats:
        return self.score / len(outcomes) + outcomes @ self.slopes
