"""Lattice MCE: the transcript against the sum of all other paths."""

import math
from typing import Literal

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.criteria.competition import SequenceCriterion
from dist_train.criteria.losses import SmoothedLoss
from dist_train.criteria.mmi import log_posterior

# The other paths are found by subtraction, which cannot resolve a smaller share of the total.
SMALLEST_SHARE = 1e-8


class LatticeClassificationError(SmoothedLoss, SequenceCriterion):
    name: Literal["mce_lattice"] = "mce_lattice"

    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        """With P the reference's posterior, d = log((1 − P) / P), and ∇d = −∇log P / (1 − P)."""
        log_p, by_sums = log_posterior(sums)
        others = max(-math.expm1(log_p), SMALLEST_SHARE)
        loss, slope = self.losses(np.array(math.log(others) - log_p))
        weight = float(slope) / others if others > SMALLEST_SHARE else 0.0
        return -float(loss), weight * by_sums
