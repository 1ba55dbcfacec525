"""The Gaussians of one state on a run of sixteen frames: the unit of scoring and accumulating."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.compiled import inline, lean_kernel
from dist_train.common.lane_math import exp, log
from dist_train.common.lanes import LANES, Lanes, load, maximum, spread, store

# Below this a Gaussian adds nothing to its mixture, and its products would be slow subnormals.
LOWEST_LOG_SHARE = -40.0


class Mixtures(NamedTuple):
    """A model and one utterance, in the precision of its features."""

    first: Ints  # [states] each one's first Gaussian; the states are the columns of the scores
    sizes: Ints  # [states] Gaussians
    factors: Features  # [Gaussians, 1 + 2·dimensions] on 1, x and x²
    log_stay: Floats  # [states]
    bank: Ints  # [states]
    scale: float
    columns: Features  # [banks, dimensions, frames + LANES] the features, then zeros
    shares: Features  # [the largest mixture + 1, LANES] room for one run


_INTS, _SINGLES = np.zeros(0, np.int64), np.zeros((0, 0), np.float32)
# It stands in for None, with which numba would compile a search a second time.
NO_MIXTURES = Mixtures(_INTS, _INTS, _SINGLES, np.zeros(0), _INTS, 1.0, _SINGLES[None], _SINGLES)


@inline
def weigh_run(mixtures: Mixtures, state: int, start: int) -> tuple[Lanes, Lanes]:
    """Fill `shares` with each density over the highest. Return the highest's log, and their sum."""
    factors, columns, shares = mixtures.factors, mixtures.columns, mixtures.shares
    first, size = mixtures.first[state], mixtures.sizes[state]
    _, width, stride = columns.shape
    origin = mixtures.bank[state] * width * stride + start
    step = factors.shape[1]
    for row in range(0, size, 2):  # two at a time, which keeps the multipliers busy
        one, two = (first + row) * step, (first + min(row + 1, size - 1)) * step
        sum_one, sum_two = spread(factors, one), spread(factors, two)
        for i in range(1, 1 + width):
            x = load(columns, origin + (i - 1) * stride)
            sum_one += x * (spread(factors, one + i) + x * spread(factors, one + width + i))
            sum_two += x * (spread(factors, two + i) + x * spread(factors, two + width + i))
        store(shares, row * LANES, sum_one)
        store(shares, (row + 1) * LANES, sum_two)

    peak = load(shares, 0)
    for row in range(1, size):
        peak = maximum(peak, load(shares, row * LANES))
    total = 0 * peak
    for row in range(size):
        share = exp(maximum(load(shares, row * LANES) - peak, LOWEST_LOG_SHARE))
        store(shares, row * LANES, share)
        total += share
    return peak, total


@lean_kernel
def score_run(mixtures: Mixtures, state: int, start: int, frames: Floats) -> None:
    peak, total = weigh_run(mixtures, state, start)
    store(mixtures.shares, 0, peak + log(total))
    scores, densities = frames[start : start + LANES, state], mixtures.shares[0]
    log_stay = mixtures.log_stay[state]
    for lane in range(len(scores)):
        scores[lane] = mixtures.scale * (densities[lane] + log_stay)
