"""The one accumulator: signed state posteriors to float64 statistics that add up."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.compiled import kernel
from dist_train.common.exact_sums import on_grid
from dist_train.models.emissions import Cells, Emissions
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.scores import Posteriors

# A Gaussian's count in a frame is dropped below this many roundings of the scores' precision.
NEGLIGIBLE_ROUNDINGS = 100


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

    def add(
        self,
        emissions: Emissions,
        objective: float,
        gradient: Posteriors,
        by_features: Features | None = None,
    ) -> None:
        """`by_features` is filled with the derivative by the features, over the acoustic scale."""
        _share_out(emissions, gradient, self.numerator, self.denominator, by_features)
        self.visits += on_grid(gradient.visits, emissions.precision)
        self.count(on_grid(objective, emissions.precision), len(gradient.frames))

    def count(self, objective: float, frames: int) -> None:
        """One more utterance."""
        self.objective += objective
        self.frames += frames
        self.utterances += 1

    def add_reference(self, emissions: Emissions, posteriors: Posteriors) -> None:
        _share_out(emissions, posteriors, self.reference, self.reference)


def _share_out(
    emissions: Emissions,
    posteriors: Posteriors,
    positive: Floats,
    negative: Floats,
    by_features: Features | None = None,
) -> None:
    powers = emissions.powers
    by_powers = np.zeros_like(powers[:0] if by_features is None else powers)
    _accumulate(
        posteriors.frames,
        emissions.cells,
        emissions.first_gaussian,
        emissions.shares,
        emissions.share_totals,
        emissions.packed,
        powers,
        emissions.first_row,
        emissions.precision,
        positive,
        negative,
        by_powers,
    )
    if by_features is not None:
        width = by_features.shape[-1]
        by_x, by_square = by_powers[:, 1 : 1 + width], by_powers[:, 1 + width :]
        by_features[:] = (by_x + 2 * powers[:, 1 : 1 + width] * by_square).reshape(
            by_features.shape
        )


@kernel
def _accumulate(
    posteriors: Floats,
    cells: Cells,
    first_gaussian: Ints,
    shares: Features,
    share_totals: Features,
    packed: Features,
    powers: Features,
    first_row: Ints,
    precision: float,
    positive: Floats,
    negative: Floats,
    by_powers: Features,
) -> None:
    """The transposes of the scoring product, over the few cells that have posterior mass."""
    negligible, block = NEGLIGIBLE_ROUNDINGS * precision, 0
    for index, state in enumerate(cells.states):
        first, width = first_gaussian[state], cells.first[index + 1] - cells.first[index]
        size = first_gaussian[state + 1] - first
        for column in range(width):
            cell = cells.first[index] + column
            t = cells.times[cell]
            posterior = posteriors[t, state]
            if abs(posterior) < negligible:
                continue
            sums = positive if posterior > 0 else negative
            per_share, row = abs(posterior) / share_totals[cell], first_row[state] + t
            for component in range(size):
                count = per_share * shares[block + component * width + column]
                if count >= negligible:
                    for power in range(powers.shape[1]):
                        sums[first + component, power] += on_grid(
                            count * powers[row, power], precision
                        )
                    if len(by_powers):
                        signed = packed.dtype.type(count if posterior > 0 else -count)
                        for power in range(powers.shape[1]):
                            by_powers[row, power] += signed * packed[first + component, power]
        block += size * width
