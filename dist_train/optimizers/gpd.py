"""Generalised probabilistic descent, on the gradient of the whole corpus."""

from typing import Literal

from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.common.storage import Arrays
from dist_train.optimizers.base import GradientOptimizer


class ProbabilisticDescent(GradientOptimizer):
    name: Literal["gpd"] = "gpd"
    rate: float = Field(
        0.3, gt=0, description="First learning rate, on the gradient over frames per Gaussian."
    )
    decay_after: float = Field(10.0, gt=0, description="Iterations until the rate has halved.")

    def _step(self, slope: Floats, memory: Arrays, iteration: int) -> tuple[Floats, Arrays]:
        # A 1/t decay meets GPD's conditions for convergence: Σε = ∞ and Σε² < ∞.
        rate = self.rate / (1 + iteration / self.decay_after)
        return self._capped(rate * slope), {}
