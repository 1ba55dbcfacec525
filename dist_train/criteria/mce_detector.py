"""String MCE for a detector: the reference against the hypotheses that err on the class."""

from typing import Literal

import numpy as np

from dist_train.criteria.base import Outcome
from dist_train.criteria.detection import DetectorCriterion, Hypotheses
from dist_train.criteria.losses import RivalsLoss
from dist_train.models.scores import Scores


class DetectorClassificationError(RivalsLoss, DetectorCriterion):
    name: Literal["mce_detector"] = "mce_detector"

    def evaluate(self, supervision: Hypotheses, scores: Scores) -> Outcome:
        paths, _, outcomes = supervision
        wrong = (outcomes != outcomes[0]).any(axis=1)
        loss, (weights,) = self.rivals_loss(paths.leads(scores)[None, wrong])
        by_path = np.zeros(len(wrong))
        by_path[0], by_path[wrong] = weights.sum(), -weights
        return Outcome(-loss, paths.gradient(by_path, scores))
