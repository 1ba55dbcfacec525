"""String MCE for a detector: the reference against the hypotheses that err on the class."""

from typing import Literal

import numpy as np

from dist_train.criteria.base import Outcome
from dist_train.criteria.losses import CompetitorsLoss
from dist_train.models.scores import Scores
from dist_train.tasks.detection.base import DetectorCriterion, DetectorKeys, NBestList, TargetClass


class MceDetectorKeys(CompetitorsLoss, DetectorKeys):
    name: Literal["mce_detector"] = "mce_detector"

    def criterion(self, target: TargetClass) -> "DetectorClassificationError":
        return DetectorClassificationError(**dict(self), target=target)


class DetectorClassificationError(MceDetectorKeys, DetectorCriterion):
    def evaluate(self, supervision: NBestList, scores: Scores) -> Outcome:
        paths, _, outcomes = supervision
        wrong = (outcomes != outcomes[0]).any(axis=1)
        loss, (weights,) = self.competitors_loss(paths.log_ratios(scores)[None, wrong])
        by_path = np.zeros(len(wrong))
        by_path[0], by_path[wrong] = weights.sum(), -weights
        return Outcome(-loss, paths.gradient(by_path, scores))
