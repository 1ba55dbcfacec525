"""Maximum-likelihood re-estimation, with growth of the mixtures."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dist_train.common.arrays import Floats, group_totals
from dist_train.common.storage import Arrays
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.splitting import split_mixtures
from dist_train.models.gmm.statistics import GmmStatistics, moments
from dist_train.optimizers.base import Optimizer

FEWEST_FRAMES = 3.0  # with less, a Gaussian or a state keeps its parameters
SELF_LOOP_RANGE = (0.01, 0.99)


class ExpectationMaximisation(Optimizer):
    name: Literal["em"] = "em"
    gaussians: int = Field(0, ge=0, description="Split until there are this many in all.")
    split_from: int = Field(4, ge=1, description="The first iteration that splits.")
    split_until: int = Field(14, ge=1, description="The iteration that should reach the total.")
    frames_per_gaussian: float = Field(
        20.0, gt=0, description="No split that would leave a Gaussian fewer frames."
    )

    @model_validator(mode="after")
    def _check_schedule(self) -> Self:
        if self.split_from > self.split_until:
            raise ValueError("split_from must not be after split_until")
        return self

    def update(
        self, model: GmmHmm, statistics: GmmStatistics, memory: Arrays, iteration: int
    ) -> tuple[GmmHmm, Arrays]:
        occupancy = np.add.reduceat(statistics.numerator[:, 0], model.first_gaussian[:-1])
        model = _reestimate(model, statistics, occupancy)
        made = iteration + 1
        if self.split_from <= made <= self.split_until and self.gaussians > model.num_gaussians:
            growth = (self.gaussians / model.num_gaussians) ** (1 / (self.split_until - made + 1))
            target = round(model.num_gaussians * growth)
            model = split_mixtures(model, occupancy, target, self.frames_per_gaussian)
        return model, memory


def _reestimate(model: GmmHmm, statistics: GmmStatistics, occupancy: Floats) -> GmmHmm:
    count, first, second = moments(statistics.numerator, model.means)
    seen, divisor = count >= FEWEST_FRAMES, np.maximum(count, FEWEST_FRAMES)
    shift = first / divisor
    variances = np.maximum(second / divisor - shift**2, model.variance_floor)
    state_seen = group_totals(count[:, 0], model.first_gaussian) >= FEWEST_FRAMES
    self_loops = np.clip(1 - statistics.visits / np.maximum(occupancy, 1), *SELF_LOOP_RANGE)
    return replace(
        model,
        means=np.where(seen, model.means + shift, model.means),
        variances=np.where(seen, variances, model.variances),
        weights=model.normalised(np.where(state_seen, count[:, 0], model.weights)),
        self_loops=np.where(occupancy >= FEWEST_FRAMES, self_loops, model.self_loops),
    )
