"""The one accumulator: it shares signed state posteriors among the Gaussians, and sums powers."""

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.compiled import inline, lean_kernel
from dist_train.common.exact_sums import on_grid
from dist_train.common.lanes import LANES, Lanes, greatest, load, maximum, spread, store
from dist_train.models.gmm.mixtures import Mixtures, weigh_run
from dist_train.models.gmm.scoring import GmmEmissions

# A run of a Gaussian's counts is dropped if all are below this many roundings of the scores.
NEGLIGIBLE_ROUNDINGS = 100


def share_out(
    emissions: GmmEmissions,
    posteriors: Floats,
    positive: Floats,
    negative: Floats,
    by_features: Features | None = None,
) -> None:
    """Add Σ|γ|·[1, x, x²] to the rows for γ's sign, and set the derivative by the features."""
    mixtures, features = emissions.mixtures, emissions.features
    banks, frames, width = features.shape
    padded = LANES * (1 + 2 * width // LANES)
    powers = np.empty((banks, frames + LANES, padded), features.dtype)
    _fill_powers(features, powers)
    by_columns = mixtures.columns[:0] if by_features is None else np.zeros_like(mixtures.columns)
    room, done = np.empty((2, padded), features.dtype), np.zeros(posteriors.shape[1], np.int64)
    posteriors, sums = np.ascontiguousarray(posteriors), (positive, negative)
    _accumulate(posteriors, mixtures, powers, emissions.precision, sums, by_columns, room, done)
    if by_features is not None:
        by_features[:] = by_columns[..., :frames].transpose(0, 2, 1).reshape(by_features.shape)


@lean_kernel
def _fill_powers(features: Features, powers: Features) -> None:
    width = features.shape[2]
    for bank in range(len(features)):
        powers[bank, features.shape[1] :] = 0
        for t in range(features.shape[1]):
            x, row = features[bank, t], powers[bank, t]
            row[0], row[1 + 2 * width :] = 1, 0
            linear, square = row[1:], row[1 + width :]
            for i in range(width):
                linear[i], square[i] = x[i], x[i] * x[i]


@lean_kernel
def _accumulate(
    posteriors: Floats,
    mixtures: Mixtures,
    powers: Features,
    precision: float,
    sums: tuple[Floats, Floats],
    by_columns: Features,
    room: Features,
    done_until: Ints,
) -> None:
    """Add up the runs with posterior mass. They are few, so reweighing beats keeping all shares."""
    negligible, counts, run_sums = NEGLIGIBLE_ROUNDINGS * precision, room[0], room[1]
    flat, states = posteriors.reshape(-1), posteriors.shape[1]
    for block in range(0, len(flat), LANES):
        if block + LANES <= len(flat):
            some = load(flat, block)
            if greatest(maximum(some, 0 - some)) < negligible:
                continue
        for cell in range(block, min(block + LANES, len(flat))):
            if abs(flat[cell]) < negligible:
                continue
            t, state = divmod(cell, states)
            if t < done_until[state]:
                continue
            done_until[state], first = t + LANES, mixtures.first[state]
            store(counts, 0, weigh_run(mixtures, state, t)[1])
            ahead = posteriors[t : t + LANES, state]
            length = len(ahead)
            while abs(ahead[length - 1]) < negligible:
                length -= 1
            for lane in range(length):
                counts[lane] = ahead[lane] / counts[lane]
            counts[length:LANES] = 0
            per_share, origin = load(counts, 0), mixtures.bank[state] * powers.shape[1] + t
            for side in range(2):
                of_side = maximum((1 - 2 * side) * per_share, 0)
                if greatest(of_side) == 0:
                    continue
                for gaussian in range(first, first + mixtures.sizes[state]):
                    own = of_side * load(mixtures.shares, (gaussian - first) * LANES)
                    if greatest(own) < negligible:
                        continue
                    store(counts, 0, own)
                    _sum_run(counts, length, powers, origin, run_sums)
                    total = sums[side][gaussian]
                    for power in range(len(total)):
                        total[power] += on_grid(run_sums[power], precision)
                    if len(by_columns):
                        _add_slopes(mixtures, state, gaussian, t, (1 - 2 * side) * own, by_columns)


@inline
def _sum_run(
    counts: Features, length: int, powers: Features, origin: int, run_sums: Features
) -> None:
    """Σ count·powers over the run's frames, in two sums that need not wait for each other."""
    stride = powers.shape[2]
    for first in range(0, stride, LANES):
        at = origin * stride + first
        even = spread(counts, 0) * load(powers, at)
        odd = spread(counts, 1) * load(powers, at + stride)
        for lane in range(2, length, 2):
            even += spread(counts, lane) * load(powers, at + lane * stride)
            odd += spread(counts, lane + 1) * load(powers, at + (lane + 1) * stride)
        store(run_sums, first, even + odd)


@inline
def _add_slopes(
    mixtures: Mixtures, state: int, gaussian: int, start: int, counts: Lanes, by_columns: Features
) -> None:
    """Add one Gaussian's derivative by the features: that of a·x + b·x² is a + 2b·x."""
    factors, (_, width, stride) = mixtures.factors[gaussian], by_columns.shape
    for i in range(width):
        at = (mixtures.bank[state] * width + i) * stride + start
        slope = factors[1 + i] + 2 * factors[1 + width + i] * load(mixtures.columns, at)
        store(by_columns, at, load(by_columns, at) + counts * slope)
