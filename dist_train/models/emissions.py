"""Emission scores, by a matrix product of packed Gaussians with [1, x, x²]."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints, members
from dist_train.common.compiled import kernel
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.log_sum import exponentiate_blocks
from dist_train.models.scores import Scores


class Cells(NamedTuple):
    """Some states, each in some frames. A lattice reads about a tenth of its states' scores."""

    states: Ints
    first: Ints  # [states + 1] offsets into `times`
    times: Ints


def in_every_frame(states: Ints, frames: int) -> Cells:
    return Cells(
        states, frames * np.arange(len(states) + 1), np.tile(np.arange(frames), len(states))
    )


@dataclass(frozen=True)
class Emissions:
    """One utterance's scores, and what the accumulator needs to share a state among Gaussians."""

    scores: Scores  # -inf outside `cells`
    cells: Cells
    first_gaussian: Ints  # the model's offsets
    packed: Features  # [Gaussians, 1 + 2·dimensions] the factors on the powers
    powers: Features  # [banks · frames, 1 + 2·dimensions]: 1, x, x²
    first_row: Ints  # [states] where each one's bank begins in `powers`
    shares: Features  # flat: a block [its Gaussians, its times] for each state of `cells`
    share_totals: Features  # [cells] the sums of the blocks' columns

    @property
    def precision(self) -> float:
        return float(np.finfo(self.shares.dtype).eps)


class Packed(NamedTuple):
    factors: Floats  # [Gaussians, 1 + 2·dimensions] on the powers
    log_stay: Floats  # [states]
    visits: Floats  # [states]
    bank: Ints  # [states]
    banks: int


def pack(model: GmmHmm) -> Packed:
    factors, filters = _packed(model.weights, model.means, model.variances), model.filters
    banks, log_stay = len(filters.matrices) if filters else 1, np.log(model.self_loops)
    if filters and banks > 1:
        mean, variance = filters.background[:, None]
        factors -= _packed(np.ones(1), mean, variance)
    bank = filters.of_state if filters else np.zeros(model.num_states, np.int64)
    return Packed(factors, log_stay, np.log1p(-model.self_loops) - log_stay, bank, banks)


class Scorer:
    """A model packed for scoring. It computes in the precision of the features that it gets."""

    def __init__(self, model: GmmHmm, acoustic_scale: float = 1.0) -> None:
        self._first, self._sizes = model.first_gaussian, np.diff(model.first_gaussian)
        packed, self._log_stay, visits, self._bank, self._banks = pack(model)
        self._scale, self._visits = acoustic_scale, acoustic_scale * visits
        self._packed: dict[type, Features] = {
            np.float64: packed,
            np.float32: packed.astype(np.float32),
        }

    def score(self, features: Features, wanted: Cells | Ints | None = None) -> Emissions:
        """Scaled scores of some cells, or of some states in every frame, or of everything.

        With learned filterbanks, `features` are [banks, frames, dimensions].
        """
        packed, powers = self._packed[features.dtype.type], _powers(features)
        length = features.shape[-2]
        first_row = length * self._bank
        shares: Features
        if isinstance(wanted, Cells):
            cells, shares = wanted, _block_products(packed, self._first, powers, first_row, wanted)
        else:
            states = np.arange(len(self._sizes)) if wanted is None else wanted
            rows = packed if wanted is None else packed[members(self._first, states)]
            cells, shares = in_every_frame(states, length), self._products(rows, states, powers)
        peaks, totals = exponentiate_blocks(shares, self._sizes[cells.states], cells.first)
        frames = np.full((length, len(self._sizes)), -np.inf)
        _write_scores(frames, cells, peaks + np.log(totals), self._log_stay, self._scale)
        scores = Scores(frames, self._visits)
        return Emissions(scores, cells, self._first, packed, powers, first_row, shares, totals)

    def _products(self, rows: Features, states: Ints, powers: Features) -> Features:
        """The Gaussians of `states` in every frame: one product, and more for the later banks."""
        first, *later = np.split(powers, self._banks)
        products = rows @ first.T
        for bank, its_powers in enumerate(later, 1):
            own = np.repeat(self._bank[states] == bank, self._sizes[states])
            products[own] = rows[own] @ its_powers.T
        return products.ravel()


def _packed(weights: Floats, means: Floats, variances: Floats) -> Floats:
    linear = means / variances
    constant = np.log(weights) - 0.5 * np.sum(
        np.log(2 * np.pi * variances) + means * linear, axis=1
    )
    return np.column_stack((constant, linear, -0.5 / variances))


def _powers(features: Features) -> Features:
    features = features.reshape(-1, features.shape[-1])
    frames, width = features.shape
    powers = np.ones((frames, 1 + 2 * width), features.dtype)
    powers[:, 1 : 1 + width] = features
    powers[:, 1 + width :] = features * features
    return powers


@kernel
def _block_products(
    packed: Features, first: Ints, powers: Features, first_row: Ints, cells: Cells
) -> Features:
    """For each state, the product of its own Gaussians with its own frames."""
    heights, widths = first[cells.states + 1] - first[cells.states], np.diff(cells.first)
    blocks, start = np.empty((heights * widths).sum(), packed.dtype), 0
    gathered = np.empty_like(powers)
    for index, state in enumerate(cells.states):
        height, width = heights[index], widths[index]
        for row in range(width):
            t = cells.times[cells.first[index] + row]
            frame, copy = powers[first_row[state] + t], gathered[row]
            for column in range(len(frame)):
                copy[column] = frame[column]
        block = blocks[start : start + height * width].reshape(height, width)
        np.dot(packed[first[state] : first[state + 1]], gathered[:width].T, block)
        start += height * width
    return blocks


@kernel
def _write_scores(
    frames: Floats, cells: Cells, log_densities: Features, log_stay: Floats, scale: float
) -> None:
    for index, state in enumerate(cells.states):
        for cell in range(cells.first[index], cells.first[index + 1]):
            frames[cells.times[cell], state] = scale * (log_densities[cell] + log_stay[state])
