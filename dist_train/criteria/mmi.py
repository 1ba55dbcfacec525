"""Maximum mutual information: log P(transcript | X)."""

from typing import Literal

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.criteria.competition import SequenceCriterion


class MutualInformation(SequenceCriterion):
    name: Literal["mmi"] = "mmi"

    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        return log_posterior(sums)


def log_posterior(sums: Floats) -> tuple[float, Floats]:
    numerator, denominator = sums.tolist()
    return numerator - denominator, np.array([1.0, -1.0])
