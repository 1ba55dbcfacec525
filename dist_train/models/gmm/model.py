"""The GMM-HMM: its parameters, their gradient, and its flat start."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints, group_totals
from dist_train.common.devices import on_tensors
from dist_train.common.settings import Settings
from dist_train.common.storage import Arrays
from dist_train.models.acoustic import AcousticModel, Parameters, Scorer
from dist_train.models.filterbanks import Filterbanks, filter_arrays, filters_from
from dist_train.models.gmm.scoring import GmmScorer
from dist_train.models.gmm.statistics import GmmStatistics, moments
from dist_train.models.topology import Topology, topology_arrays, topology_from

INITIAL_SELF_LOOP = 0.75
WEIGHT_FLOOR = 1e-5
FARTHEST_MEAN = 1e5  # standard deviations from zero; float32 scores mean nothing long before
SMALLEST_VARIANCE = 1e-4  # stands in for the variance of a feature that never changes


class ModelSettings(Settings):
    load: Path | None = Field(
        None, description="A model directory, which stages without a `start` begin from."
    )
    states_per_phone: int = Field(
        3, ge=1, description="Emitting states of a phone or a whole word."
    )
    silence_states: int = Field(3, ge=1, description="Emitting states of the silence phone.")
    silence_probability: float = Field(
        0.5, ge=0, lt=1, description="Probability of a silence before or after any word."
    )
    variance_floor: float = Field(
        0.01, gt=0, le=1, description="Smallest variance, as a share of that of the starting model."
    )


@dataclass(frozen=True)
class GmmHmm(AcousticModel):
    """HMMs whose states emit mixtures of diagonal Gaussians, of any size per state."""

    kind: ClassVar[str] = "gmm"

    topology: Topology
    self_loops: Floats  # [states] probabilities
    first_gaussian: Ints  # [states + 1] offsets into the arrays below
    weights: Floats  # [Gaussians]
    means: Floats  # [Gaussians, dimensions]
    variances: Floats  # [Gaussians, dimensions]
    variance_floor: Floats  # [dimensions]
    filters: Filterbanks | None = None  # else the front end's own

    @property
    def num_gaussians(self) -> int:
        return len(self.weights)

    @property
    def size(self) -> int:
        return self.num_gaussians

    def state_means(self) -> Floats:
        return np.add.reduceat(self.weights[:, None] * self.means, self.first_gaussian[:-1])

    def scorer(self, acoustic_scale: float = 1.0) -> GmmScorer:
        return GmmScorer(self, acoustic_scale)

    def search_scorer(self, acoustic_scale: float = 1.0) -> Scorer:
        if not on_tensors():
            return self.scorer(acoustic_scale)
        from dist_train.models.gmm.on_device import SearchScorer  # it needs torch

        return SearchScorer(self, acoustic_scale)

    def statistics(self) -> GmmStatistics:
        sums = np.zeros((3, self.num_gaussians, 1 + 2 * self.means.shape[1]))
        filters = np.zeros(self.filters.matrices.shape if self.filters else 0)
        return GmmStatistics(sums[0], sums[1], sums[2], np.zeros(self.num_states), filters=filters)

    def gradient(self, statistics: GmmStatistics) -> Parameters:
        count, first, second = moments(statistics.numerator - statistics.denominator, self.means)
        return {
            "means": first / np.sqrt(self.variances),
            "variances": 0.5 * (second / self.variances - count),
            "weights": count[:, 0] - self.weights * group_totals(count[:, 0], self.first_gaussian),
            **(self.filters.gradients(statistics.filters) if self.filters else {}),
        }

    def moved(self, steps: Parameters) -> Self:
        """Move means in standard deviations, and variances and weights in their logarithms."""
        new: dict[str, Any] = {"filters": self.filters and self.filters.moved(steps)}
        if "means" in steps:
            new["means"] = self.means + steps["means"] * np.sqrt(self.variances)
        if "variances" in steps:
            variances = self.variances * np.exp(steps["variances"])
            new["variances"] = np.maximum(variances, self.variance_floor)
        if "weights" in steps:
            new["weights"] = self.normalised(self.weights * np.exp(steps["weights"]))
        return replace(self, **new)

    def steps_to(self, end: Self) -> Parameters:
        """Return the steps with which `moved` takes these Gaussians to those of `end`."""
        return {
            "means": (end.means - self.means) / np.sqrt(self.variances),
            "variances": np.log(end.variances / self.variances),
            "weights": np.log(end.weights / self.weights),
        }

    def normalised(self, weights: Floats) -> Floats:
        """Mixture weights in the given proportions, floored, that sum to one in each state."""
        floored = np.maximum(weights / group_totals(weights, self.first_gaussian), WEIGHT_FLOOR)
        return floored / group_totals(floored, self.first_gaussian)

    def has_diverged(self) -> bool:
        far = np.abs(self.means) > FARTHEST_MEAN * np.sqrt(self.variances)
        return super().has_diverged() or bool(far.any())

    def to_arrays(self) -> Arrays:
        arrays = topology_arrays(self.topology) | filter_arrays(self.filters)
        return arrays | {field.name: getattr(self, field.name) for field in fields(self)[1:-1]}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        topology = topology_from(arrays)
        model = cls(topology, *(arrays[field.name] for field in fields(cls)[1:-1]))  # type: ignore[arg-type]
        return replace(model, filters=filters_from(arrays))


def flat_start(topology: Topology, mean: Floats, variance: Floats, floor_share: float) -> GmmHmm:
    """A model in which every state is the one Gaussian that fits all of the data."""
    states = int(topology.states.max()) + 1
    variance = np.maximum(variance, SMALLEST_VARIANCE)
    return GmmHmm(
        topology,
        self_loops=np.full(states, INITIAL_SELF_LOOP),
        first_gaussian=np.arange(states + 1),
        weights=np.ones(states),
        means=np.tile(mean, (states, 1)),
        variances=np.tile(variance, (states, 1)),
        variance_floor=floor_share * variance,
    )
