"""Resilient propagation: a step size per parameter, steered by the gradient's sign alone."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.common.storage import Arrays
from dist_train.optimizers.base import GradientOptimizer

NO_GRADIENT = 1e-6  # in frames; the sign of anything smaller is rounding


class Rprop(GradientOptimizer):
    """The variant that rests for one iteration after a change of sign (iRprop−)."""

    normalises_gradient: ClassVar[bool] = False  # NO_GRADIENT is in frames

    name: Literal["rprop"] = "rprop"
    step: float = Field(
        0.01, gt=0, description="First step: in standard deviations, or in the logarithm."
    )
    grow: float = Field(1.2, ge=1, description="Factor on a step while its sign holds.")
    shrink: float = Field(0.5, gt=0, le=1, description="Factor on a step when its sign changes.")

    def _step(self, slope: Floats, memory: Arrays, iteration: int) -> tuple[Floats, Arrays]:
        sign = np.sign(slope) * (np.abs(slope) > NO_GRADIENT)
        agreement = sign * memory.get("sign", 0.0)
        factor = np.select([agreement > 0, agreement < 0], [self.grow, self.shrink], 1.0)
        step = self._capped(factor * memory.get("step", self.step))
        sign[agreement < 0] = 0
        return sign * step, {"sign": sign, "step": step}
