"""fMLLR: the affine map of one speaker's features that makes them likeliest under a model."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.compiled import kernel, vector_kernel
from dist_train.common.settings import Settings
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.topology import state_phones
from dist_train.models.transforms import Transform, improve_rows, with_one

SWEEPS = 20
FRAMES_AT_ONCE = 256  # their products stay in the cache


class FmllrSettings(Settings):
    prior_frames: float = Field(
        200.0, gt=0, description="Frames of prior that hold a transform near the identity."
    )
    silence_weight: float = Field(0.0, ge=0, le=1, description="What a frame of silence counts.")
    iterations: int = Field(2, ge=1, description="Times that frames are shared among Gaussians.")


class Fmllr:
    """The estimator. Row i's statistics are G_i = Σ γ·z·zᵀ/σ²_i and k_i = Σ γ·z·μ_i/σ²_i.

    Here z = [x, 1]. G_i is symmetric, so only its lower triangle is summed.
    """

    def __init__(self, model: GmmHmm, settings: FmllrSettings) -> None:
        self._model, self._settings = model, settings
        self._precisions = 1 / model.variances
        self._linear = model.means * self._precisions
        normaliser = np.sum(np.log(model.variances) + model.means * self._linear, axis=1)
        self._constants = np.log(model.weights) - 0.5 * normaliser
        silent = state_phones(model.topology) == model.topology.silence
        self._state_weights = np.where(silent, settings.silence_weight, 1.0)
        self._prior = self._expected_statistics()

    def estimate(self, utterances: Sequence[tuple[Features, Ints]]) -> Transform:
        """Fit a transform to features and their frames' states, which may stop short of the end."""
        size = self._model.means.shape[1]
        matrix = np.eye(size, size + 1)
        for _ in range(self._settings.iterations):
            count, (quadratic, linear) = self._settings.prior_frames, self._prior
            for features, states in utterances:
                count += self._state_weights[states].sum()
                counted = np.flatnonzero(self._state_weights[states])
                for first in range(0, len(counted), FRAMES_AT_ONCE):
                    block = counted[first : first + FRAMES_AT_ONCE]
                    g, k = self._statistics(with_one(features[block]), states[block], matrix)
                    quadratic, linear = quadratic + g, linear + k
            matrix = improve_rows(matrix, _symmetric(quadratic, size + 1), linear, count, SWEEPS)
        return Transform(matrix)

    def _statistics(self, z: Floats, states: Ints, matrix: Floats) -> tuple[Floats, Floats]:
        y, first = z @ matrix.T, self._model.first_gaussian
        precisions, linear = _averages(
            y, states, first, self._constants, self._linear, self._precisions
        )
        weights = self._state_weights[states, None]
        return (weights * precisions).T @ _products(z), (weights * linear).T @ z

    def _expected_statistics(self) -> tuple[Floats, Floats]:
        """The statistics of frames drawn from the model itself, whose best map is the identity."""
        model, z = self._model, with_one(self._model.means)
        gamma = (self._settings.prior_frames * model.weights / model.num_states)[:, None]
        weights = gamma * self._precisions
        rows, columns = np.tril_indices(z.shape[1])
        quadratic = np.zeros((weights.shape[1], len(rows)))
        quadratic[:, np.flatnonzero(rows == columns)[:-1]] = weights.T @ model.variances
        for first in range(0, len(z), FRAMES_AT_ONCE):
            block = slice(first, first + FRAMES_AT_ONCE)
            quadratic += weights[block].T @ _products(z[block])
        return quadratic, (gamma * self._linear).T @ z


def _symmetric(triangles: Floats, size: int) -> Floats:
    rows, columns = np.tril_indices(size)
    matrices = np.empty((len(triangles), size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices


@vector_kernel
def _products(z: Floats) -> Floats:
    """The lower triangle of each z_t·z_tᵀ, row after row."""
    size = z.shape[1]
    products = np.empty((len(z), size * (size + 1) // 2))
    for t in range(len(z)):
        for j in range(size):
            row, factor = products[t, j * (j + 1) // 2 :], z[t, j]
            for k in range(j + 1):
                row[k] = factor * z[t, k]
    return products


@kernel
def _averages(
    y: Floats, states: Ints, first: Ints, constants: Floats, linear: Floats, precisions: Floats
) -> tuple[Floats, Floats]:
    """Each frame's Σ γ/σ² and Σ γ·μ/σ², where γ shares it among the Gaussians of its state."""
    mean_precisions, mean_linear = np.zeros(y.shape), np.zeros(y.shape)
    for t in range(len(y)):
        start = first[states[t]]
        scores = constants[start : first[states[t] + 1]].copy()
        for g in range(len(scores)):
            scores[g] += _exponent(y[t], linear[start + g], precisions[start + g])
        shares = np.exp(scores - scores.max())
        shares /= shares.sum()
        for g in range(len(shares)):
            share = shares[g]
            for i in range(y.shape[1]):
                mean_precisions[t, i] += share * precisions[start + g, i]
                mean_linear[t, i] += share * linear[start + g, i]
    return mean_precisions, mean_linear


@vector_kernel
def _exponent(y: Floats, linear: Floats, precisions: Floats) -> float:
    total = 0.0
    for i in range(len(y)):
        total += y[i] * (linear[i] - 0.5 * y[i] * precisions[i])
    return total
