"""What the optimisers that train chosen groups of parameters share."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from pydantic import Field

from dist_train.common import storage
from dist_train.common.arrays import Floats
from dist_train.common.settings import Settings
from dist_train.common.storage import Arrays
from dist_train.models.filterbanks import FILTER_GROUPS
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.gradient import GAUSSIAN_GROUPS, Group, gradient, moved
from dist_train.models.statistics import Statistics
from dist_train.optimizers.base import Optimizer


class FilterRatios(Settings):
    centres: float = Field(1.0, gt=0, description="Learning-rate ratio of the filters' centres.")
    bandwidths: float = Field(1.0, gt=0, description="Learning-rate ratio of their bandwidths.")
    gains: float = Field(1.0, gt=0, description="Learning-rate ratio of their gains.")
    filters: float = Field(1.0, gt=0, description="Learning-rate ratio of their free weights.")

    def of(self, group: Group) -> float:
        return float(getattr(self, group))


class Ratios(FilterRatios):
    means: float = Field(1.0, gt=0, description="Learning-rate ratio of the means.")
    variances: float = Field(1.0, gt=0, description="Learning-rate ratio of the variances.")
    weights: float = Field(1.0, gt=0, description="Learning-rate ratio of the mixture weights.")


class GroupedOptimizer(Optimizer):
    groups: tuple[Group, ...] = Field(
        GAUSSIAN_GROUPS,
        min_length=1,
        description='Also `"centres"`, `"bandwidths"` and `"gains"`, or `"filters"`.',
    )
    ratios: Ratios = Field(Ratios(), description="A factor on each group's move.")

    @property
    def trained(self) -> tuple[str, ...]:
        return self.groups


class GradientOptimizer(GroupedOptimizer):
    """Moves each group by its ratio times `_step`, so the ratio scales `max_step` too."""

    # Dividing by the mean frames per Gaussian, or per filter, lets one rate suit any size.
    normalises_gradient: ClassVar[bool] = True

    max_step: float = Field(
        0.2, gt=0, description="Largest step: in standard deviations, or in the logarithm."
    )

    def update(
        self, model: GmmHmm, statistics: Statistics, memory: Arrays, iteration: int
    ) -> tuple[GmmHmm, Arrays]:
        gradients = gradient(model, statistics)
        moves = {}
        remembered = {}
        for group in self.groups:
            rows = gradients[group].shape[1] if group in FILTER_GROUPS else model.num_gaussians
            frames = max(statistics.frames, 1) / rows if self.normalises_gradient else 1
            own = storage.group(memory, group)
            step, remembered[str(group)] = self._step(gradients[group] / frames, own, iteration)
            moves[group] = self.ratios.of(group) * step
        return moved(model, moves), storage.joined(remembered)

    @abstractmethod
    def _step(self, slope: Floats, memory: Arrays, iteration: int) -> tuple[Floats, Arrays]:
        """One group's step uphill, before its ratio, and what to remember for that group."""

    def _capped(self, step: Floats) -> Floats:
        return np.clip(step, -self.max_step, self.max_step)
