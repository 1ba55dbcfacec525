"""Quickprop: Newton's step per parameter, with the curvature from the last two gradients."""

from typing import Literal

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.common.storage import Arrays
from dist_train.optimizers.base import GradientOptimizer


class Quickprop(GradientOptimizer):
    """The secant step is a multiple of the last one, so it aims at the top whatever the ratio."""

    name: Literal["quickprop"] = "quickprop"
    rate: float = Field(
        1.5, gt=0, description="Learning rate, on the gradient over frames per Gaussian."
    )
    growth: float = Field(
        1.75, ge=1, description="The parabola's step is at most this many times the last step."
    )

    def _step(self, slope: Floats, memory: Arrays, iteration: int) -> tuple[Floats, Arrays]:
        last_step = memory.get("step", 0.0)
        fall = memory.get("slope", 0.0) - slope
        # The top is at Δ = Δ'·g/(g' − g); there is one only if the slope fell along Δ'.
        factor = np.divide(slope, fall, out=np.zeros_like(slope), where=fall * last_step > 0)
        secant = np.clip(factor, -self.growth, self.growth) * last_step
        # After a change of sign the top lies within the last step, and more would overshoot it.
        plain = np.where(slope * last_step >= 0, self.rate * slope, 0.0)
        step = self._capped(secant + plain)
        return step, {"slope": slope, "step": step}
