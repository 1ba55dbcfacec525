"""Lattice MCE: the transcript against the sum of all other paths."""

import math
from typing import Literal

import numpy as np

from dist_train.criteria.base import Outcome
from dist_train.criteria.competition import AnyCompetition, SequenceCriterion
from dist_train.criteria.losses import SmoothedLoss
from dist_train.criteria.mmi import log_posterior
from dist_train.models.scores import Scores

# The other paths are found by subtraction, which cannot resolve a smaller share of the total.
SMALLEST_SHARE = 1e-8


class LatticeClassificationError(SmoothedLoss, SequenceCriterion):
    name: Literal["mce_lattice"] = "mce_lattice"

    def evaluate(self, supervision: AnyCompetition, scores: Scores) -> Outcome:
        """With P the transcript's posterior, d = log((1 − P) / P), and ∇d = −∇log P / (1 − P)."""
        log_p, gradient, reference = log_posterior(supervision, scores, scores)
        others = max(-math.expm1(log_p), SMALLEST_SHARE)
        loss, slope = self.losses(np.array(math.log(others) - log_p))
        weight = float(slope) / others if others > SMALLEST_SHARE else 0.0
        return Outcome(-float(loss), gradient.scaled(weight), reference)
