"""fMLLR: the affine map of one speaker's features that makes them likeliest under a model."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.compiled import inline, vector_kernel
from dist_train.common.exact_sums import ExactSum, on_grid
from dist_train.common.settings import Settings
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.topology import state_phones
from dist_train.models.transforms import (
    Transform,
    improve_rows,
    outer_products,
    symmetric,
    with_one,
)

Aligned: TypeAlias = tuple[Features, Ints]  # frames, and their states, which may stop short

SWEEPS = 20
FRAMES_AT_ONCE = 256  # their products stay in the cache


class FmllrSettings(Settings):
    prior_frames: float = Field(
        200.0, gt=0, description="Frames of prior that hold a transform near the identity."
    )
    silence_weight: float = Field(0.0, ge=0, le=1, description="What a frame of silence counts.")
    iterations: int = Field(2, ge=1, description="Times that frames are shared among Gaussians.")


class Fmllr:
    """The estimator. Row i's statistics are G_i = Σ γ·z·zᵀ/σ²_i, k_i = Σ γ·z·μ_i/σ²_i and Σ γ.

    Here z = [x, 1]. G_i is symmetric, so only its lower triangle is summed. The three lie side by
    side in row i of one array.
    """

    def __init__(self, model: GmmHmm, settings: FmllrSettings) -> None:
        self._model, self._settings = model, settings
        self._precisions = 1 / model.variances
        self._linear = model.means * self._precisions
        normaliser = np.sum(np.log(model.variances) + model.means * self._linear, axis=1)
        self._constants = np.log(model.weights) - 0.5 * normaliser
        silent = state_phones(model.topology) == model.topology.silence
        self._state_weights = np.where(silent, settings.silence_weight, 1.0)
        self.identity = Transform(np.eye(size := model.means.shape[1], size + 1))

    def estimate(self, utterances: Sequence[Aligned]) -> Transform:
        """Fit a transform to all of one speaker's utterances."""
        transform = self.identity
        for _ in range(self._settings.iterations):
            transform = self.improved(transform, self.statistics(utterances, transform))
        return transform

    def statistics(self, utterances: Iterable[Aligned], transform: Transform) -> ExactSum:
        """Sum over some of a speaker's utterances, whose frames are shared under this transform."""
        total = ExactSum()
        for features, states in utterances:
            counted = np.flatnonzero(self._state_weights[states])
            blocks = np.split(counted, range(FRAMES_AT_ONCE, len(counted), FRAMES_AT_ONCE))
            sums = (self._of_block(features[b], states[b], transform.matrix) for b in blocks)
            total += on_grid(reduce(np.add, sums), float(np.finfo(features.dtype).eps))
        return total

    def improved(self, transform: Transform, statistics: ExactSum) -> Transform:
        """The next transform, from all the speaker's statistics under this one."""
        sums, matrix = self._prior + statistics.value, transform.matrix
        quadratic, linear = sums[:, : -1 - matrix.shape[1]], sums[:, -1 - matrix.shape[1] : -1]
        rows = improve_rows(matrix, symmetric(quadratic), linear.copy(), sums[0, -1], SWEEPS)
        return Transform(rows)

    def _of_block(self, x: Features, states: Ints, matrix: Floats) -> Floats:
        """The sums over a few frames, for which the features' own precision is enough."""
        z, first = with_one(x), self._model.first_gaussian
        precisions, linear = _averages(
            z @ matrix.T, states, first, self._constants, self._linear, self._precisions
        )
        weights = self._state_weights[states, None]
        quadratic = (weights * precisions).astype(x.dtype).T @ outer_products(z.astype(x.dtype))
        return _side_by_side(quadratic, (weights * linear).T @ z, weights.sum())

    @cached_property
    def _prior(self) -> Floats:
        """The statistics of frames drawn from the model itself, whose best map is the identity."""
        model, frames = self._model, self._settings.prior_frames
        weights = (frames * model.weights / model.num_states)[:, None] * self._precisions
        rows, columns = np.tril_indices(model.means.shape[1] + 1)
        quadratic = np.zeros((weights.shape[1], len(rows)))
        quadratic[:, np.flatnonzero(rows == columns)[:-1]] = weights.T @ model.variances
        weights, z = weights.astype(np.float32), with_one(model.means).astype(np.float32)
        for first in range(0, len(z), FRAMES_AT_ONCE):
            block = slice(first, first + FRAMES_AT_ONCE)
            quadratic += weights[block].T @ outer_products(z[block])
        # k_i = G_i·e_i − Σγ·e_i, so the identity stays the best map however G_i is rounded.
        linear = symmetric(quadratic).diagonal().T - frames * self.identity.matrix
        return _side_by_side(quadratic, linear, frames)


def _side_by_side(quadratic: Features, linear: Floats, count: float) -> Floats:
    return np.column_stack((quadratic, linear, np.full(len(linear), count)))


@vector_kernel
def _averages(
    y: Floats, states: Ints, first: Ints, constants: Floats, linear: Floats, precisions: Floats
) -> tuple[Floats, Floats]:
    """Each frame's Σ γ/σ² and Σ γ·μ/σ², where γ shares it among the Gaussians of its state."""
    mean_precisions, mean_linear = np.zeros(y.shape), np.zeros(y.shape)
    shares = np.empty(np.diff(first).max())
    for t in range(len(y)):
        start, size = first[states[t]], first[states[t] + 1] - first[states[t]]
        for g in range(size):
            exponent = _exponent(y[t], linear[start + g], precisions[start + g])
            shares[g] = constants[start + g] + exponent
        peak, total = shares[:size].max(), 0.0
        for g in range(size):
            shares[g] = math.exp(shares[g] - peak)
            total += shares[g]
        for g in range(size):
            _add(mean_precisions[t], shares[g] / total, precisions[start + g])
            _add(mean_linear[t], shares[g] / total, linear[start + g])
    return mean_precisions, mean_linear


@inline
def _add(total: Floats, factor: float, terms: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * terms[i]


@vector_kernel
def _exponent(y: Floats, linear: Floats, precisions: Floats) -> float:
    total = 0.0
    for i in range(len(y)):
        total += y[i] * (linear[i] - 0.5 * y[i] * precisions[i])
    return total
