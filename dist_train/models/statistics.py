"""Float64 statistics that add up: all that an optimiser sees of the data."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats
from dist_train.common.exact_sums import on_grid
from dist_train.models.accumulation import share_out
from dist_train.models.emissions import Emissions
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.scores import Posteriors


class Moments(NamedTuple):
    """Per Gaussian, about its mean μ: Σγ, Σγ(x − μ) and Σγ(x − μ)²."""

    occupancy: Floats  # [Gaussians, 1]
    first: Floats  # [Gaussians, dimensions]
    second: Floats  # [Gaussians, dimensions]


def moments(sums: Floats, means: Floats) -> Moments:
    """Centre rows of Σγ·[1, x, x²] on `means`."""
    count, first, second = np.split(sums, [1, 1 + means.shape[1]], axis=1)
    return Moments(count, first - count * means, second - 2 * first * means + count * means**2)


@dataclass
class Statistics:
    """Sums over utterances. The first three are Σγ·[1, x, x²], one row per Gaussian.

    Posteriors are signed, so numerator and denominator have already cancelled in each frame.
    """

    numerator: Floats  # from the positive posteriors
    denominator: Floats  # from the negative ones, as magnitudes
    reference: Floats  # maximum-likelihood statistics for smoothing; zero unless asked for
    visits: Floats  # [states]
    filters: Floats  # the gradient by the steps of learned filterbanks; zero unless asked for
    objective: float = 0.0
    frames: int = 0
    utterances: int = 0

    @classmethod
    def zeros(cls, model: GmmHmm) -> "Statistics":
        shape = (model.num_gaussians, 1 + 2 * model.means.shape[1])
        sums, filters = np.zeros((3, *shape)), model.filters.matrices.shape if model.filters else 0
        return cls(sums[0], sums[1], sums[2], np.zeros(model.num_states), np.zeros(filters))

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def __getstate__(self) -> dict[str, object]:
        """Of sums that stayed zero, only the shape travels from a worker."""
        own = vars(self).items()
        return {k: v.shape if isinstance(v, np.ndarray) and not v.any() else v for k, v in own}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({k: np.zeros(v) if isinstance(v, tuple) else v for k, v in state.items()})

    def add(
        self,
        emissions: Emissions,
        objective: float,
        gradient: Posteriors,
        by_features: Features | None = None,
    ) -> None:
        """`by_features` is filled with the derivative by the features, over the acoustic scale."""
        share_out(emissions, gradient.frames, self.numerator, self.denominator, by_features)
        self.visits += on_grid(gradient.visits, emissions.precision)
        self.count(on_grid(objective, emissions.precision), len(gradient.frames))

    def count(self, objective: float, frames: int) -> None:
        """One more utterance."""
        self.objective += objective
        self.frames += frames
        self.utterances += 1

    def add_reference(self, emissions: Emissions, posteriors: Posteriors) -> None:
        share_out(emissions, posteriors.frames, self.reference, self.reference)
