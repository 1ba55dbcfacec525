"""String MCE for a detector: the reference against the hypotheses that err on the class."""

from typing import Literal

import numpy as np

from dist_train.criteria.base import Outcome
from dist_train.criteria.losses import CompetitorsLoss
from dist_train.graphs.summed import Gradient, Sums
from dist_train.tasks.detection.base import DetectorCriterion, DetectorKeys, NBestList, TargetClass


class MceDetectorKeys(CompetitorsLoss, DetectorKeys):
    name: Literal["mce_detector"] = "mce_detector"

    def criterion(self, target: TargetClass) -> "DetectorClassificationError":
        return DetectorClassificationError(**dict(self), target=target)


class DetectorClassificationError(MceDetectorKeys, DetectorCriterion):
    def outcome(self, supervision: NBestList, sums: Sums[Gradient]) -> Outcome[Gradient]:
        outcomes = supervision.outcomes
        wrong = (outcomes != outcomes[:, :1]).any(axis=2)
        # The loss takes its mean over a whole row, in which only the wrong paths should count.
        to_mean = (
            np.log(wrong.shape[1] / np.maximum(wrong.sum(axis=1, keepdims=True), 1)) / self.eta
        )
        loss, weights = self.competitors_loss(
            np.where(wrong, sums.log_ratios(0) + to_mean, -np.inf)
        )
        weights[:, 0] = -weights.sum(axis=1)
        return Outcome(-loss, sums.listed_gradient(0, -weights))
