"""What the training loop asks of an optimiser, and what the optimisers share."""

from abc import abstractmethod
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from dist_train.common import storage
from dist_train.common.arrays import Floats
from dist_train.common.settings import Settings
from dist_train.common.storage import Arrays
from dist_train.models.acoustic import AcousticModel, Statistics
from dist_train.models.filterbanks import FILTER_GROUPS, FilterGroup


class Trains(Settings):
    """What a job needs to know of an optimiser, of HMMs or of prototypes."""

    name: str

    @property
    def trained(self) -> tuple[str, ...]:
        """The chosen groups of parameters, if the optimiser offers a choice."""
        return ()

    @property
    def needs_reference(self) -> bool:
        """Whether `reference` must be accumulated."""
        return False

    @property
    def learns_filters(self) -> bool:
        return any(group in FILTER_GROUPS for group in self.trained)


class Optimizer(Trains):
    """Updates one kind of acoustic model from the statistics of that kind."""

    @abstractmethod
    def update(
        self, model: Any, statistics: Any, memory: Arrays, iteration: int
    ) -> tuple[Any, Arrays]:
        """The next model, and what to remember. `memory` starts empty and is checkpointed."""


class FilterRatios(Settings):
    centres: float = Field(1.0, gt=0, description="Learning-rate ratio of the filters' centres.")
    bandwidths: float = Field(1.0, gt=0, description="Learning-rate ratio of their bandwidths.")
    gains: float = Field(1.0, gt=0, description="Learning-rate ratio of their gains.")
    filters: float = Field(1.0, gt=0, description="Learning-rate ratio of their free weights.")

    def of(self, group: str) -> float:
        return float(getattr(self, group))


class Ratios(FilterRatios):
    means: float = Field(1.0, gt=0, description="Learning-rate ratio of the means.")
    variances: float = Field(1.0, gt=0, description="Learning-rate ratio of the variances.")
    weights: float = Field(1.0, gt=0, description="Learning-rate ratio of the mixture weights.")


class GroupedOptimizer(Optimizer):
    groups: tuple[Literal["means", "variances", "weights", FilterGroup], ...] = Field(
        ("means", "variances", "weights"),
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
        self, model: AcousticModel, statistics: Statistics, memory: Arrays, iteration: int
    ) -> tuple[AcousticModel, Arrays]:
        gradients = model.gradient(statistics)
        moves: Arrays = {}
        remembered: dict[str, Arrays] = {}
        for group in filter(gradients.__contains__, self.groups):  # a network has only weights
            rows = gradients[group].shape[1] if group in FILTER_GROUPS else model.size
            frames = max(statistics.frames, 1) / rows if self.normalises_gradient else 1
            own = storage.group(memory, group)
            step, remembered[group] = self._step(gradients[group] / frames, own, iteration)
            moves[group] = self.ratios.of(group) * step
        return model.moved(moves), storage.joined(remembered)

    @abstractmethod
    def _step(self, slope: Floats, memory: Arrays, iteration: int) -> tuple[Floats, Arrays]:
        """One group's step uphill, before its ratio, and what to remember for that group."""

    def _capped(self, step: Floats) -> Floats:
        return np.clip(step, -self.max_step, self.max_step)
