"""The float64 sums from which Gaussians are updated."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats
from dist_train.common.exact_sums import on_grid
from dist_train.models.acoustic import Statistics
from dist_train.models.gmm.accumulation import share_out
from dist_train.models.gmm.scoring import GmmEmissions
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
class GmmStatistics(Statistics):
    """Sums over utterances. The first three are Σγ·[1, x, x²], one row per Gaussian.

    Posteriors are signed, so numerator and denominator have already cancelled in each frame.
    """

    numerator: Floats  # from the positive posteriors
    denominator: Floats  # from the negative ones, as magnitudes
    reference: Floats  # maximum-likelihood statistics for smoothing; zero unless asked for
    visits: Floats  # [states]

    def __getstate__(self) -> dict[str, object]:
        """Pickle only the shape of sums that stayed zero, so that less travels from a worker."""
        own = vars(self).items()
        return {k: v.shape if isinstance(v, np.ndarray) and not v.any() else v for k, v in own}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({k: np.zeros(v) if isinstance(v, tuple) else v for k, v in state.items()})

    def add(
        self,
        emissions: GmmEmissions,
        objective: float,
        gradient: Posteriors,
        by_features: Features | None = None,
    ) -> None:
        """Count one utterance. `by_features` gets the features' slope over the acoustic scale."""
        share_out(emissions, gradient.frames, self.numerator, self.denominator, by_features)
        self.visits += on_grid(gradient.visits, emissions.precision)
        self.count(on_grid(objective, emissions.precision), len(gradient.frames))

    def add_reference(self, emissions: GmmEmissions, posteriors: Posteriors) -> None:
        share_out(emissions, posteriors.frames, self.reference, self.reference)
