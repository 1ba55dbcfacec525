"""Resilient propagation: a step size per parameter, steered by the gradient's sign alone."""

from typing import Literal

import numpy as np
from pydantic import Field

from dist_train.common.storage import Arrays
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.gradient import ALL_GROUPS, Group, gradient, moved
from dist_train.models.statistics import Statistics
from dist_train.optimizers.base import Optimizer

NO_GRADIENT = 1e-6  # in frames; the sign of anything smaller is rounding


class Rprop(Optimizer):
    """The variant that rests for one iteration after a change of sign (iRprop−)."""

    name: Literal["rprop"] = "rprop"
    groups: tuple[Group, ...] = Field(ALL_GROUPS, min_length=1, description="What is trained.")
    step: float = Field(
        0.01, gt=0, description="First step: in standard deviations, or in the logarithm."
    )
    max_step: float = Field(0.2, gt=0, description="Largest step.")
    grow: float = Field(1.2, ge=1, description="Factor on a step while its sign holds.")
    shrink: float = Field(0.5, gt=0, le=1, description="Factor on a step when its sign changes.")

    def update(
        self, model: GmmHmm, statistics: Statistics, memory: Arrays, iteration: int
    ) -> tuple[GmmHmm, Arrays]:
        gradients = gradient(model, statistics)
        moves = {}
        remembered: Arrays = {}
        for group in self.groups:
            sign = np.sign(gradients[group]) * (np.abs(gradients[group]) > NO_GRADIENT)
            agreement = sign * memory.get(f"{group}_sign", 0.0)
            factor = np.select([agreement > 0, agreement < 0], [self.grow, self.shrink], 1.0)
            step = np.minimum(factor * memory.get(f"{group}_step", self.step), self.max_step)
            sign[agreement < 0] = 0
            moves[group] = sign * step
            remembered |= {f"{group}_sign": sign, f"{group}_step": step}
        return moved(model, moves), remembered
