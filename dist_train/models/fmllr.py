"""fMLLR: the affine map of one speaker's features that makes them likeliest under a model."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Features, Floats, Ints, group_totals, members, offsets, owners
from dist_train.common.settings import Settings
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.topology import state_phones
from dist_train.models.transforms import Transform, improve_rows, with_one

SWEEPS = 20


class FmllrSettings(Settings):
    prior_frames: float = Field(
        200.0, gt=0, description="Frames of prior that hold a transform near the identity."
    )
    silence_weight: float = Field(0.0, ge=0, le=1, description="What a frame of silence counts.")
    iterations: int = Field(2, ge=1, description="Times that frames are shared among Gaussians.")


class Fmllr:
    """Row i's statistics are G_i = Σ γ·z·zᵀ/σ²_i and k_i = Σ γ·z·μ_i/σ²_i, with z = [x, 1]."""

    def __init__(self, model: GmmHmm, settings: FmllrSettings) -> None:
        self._model, self._settings = model, settings
        self._precisions = 1 / model.variances
        self._linear = model.means * self._precisions
        self._constants = np.log(model.weights) - 0.5 * np.sum(
            np.log(model.variances) + model.means * self._linear, axis=1
        )
        silent = state_phones(model.topology) == model.topology.silence
        self._state_weights = np.where(silent, settings.silence_weight, 1.0)
        self._prior = self._expected_statistics()

    def estimate(self, utterances: Sequence[tuple[Features, Ints]]) -> Transform:
        """From each utterance's features and its state in each frame."""
        size = self._model.means.shape[1]
        matrix = np.eye(size, size + 1)
        for _ in range(self._settings.iterations):
            count, (quadratic, linear) = self._settings.prior_frames, self._prior
            for features, states in utterances:
                counted = self._state_weights[states] > 0
                if counted.any():
                    g, k = self._statistics(with_one(features[counted]), states[counted], matrix)
                    quadratic, linear = quadratic + g, linear + k
                    count += self._state_weights[states].sum()
            matrix = improve_rows(matrix, quadratic, linear, count, SWEEPS)
        return Transform(matrix)

    def _statistics(self, z: Floats, states: Ints, matrix: Floats) -> tuple[Floats, Floats]:
        gaussians = members(self._model.first_gaussian, states)
        first = offsets(np.diff(self._model.first_gaussian)[states])
        frame = owners(first)
        precisions = self._precisions[gaussians]
        linear = self._linear[gaussians]
        y = (z @ matrix.T)[frame]
        scores = self._constants[gaussians] + np.einsum(
            "gi,gi->g", y, linear - 0.5 * y * precisions
        )
        shares = np.exp(scores - np.maximum.reduceat(scores, first[:-1])[frame])
        gamma = (shares / group_totals(shares, first) * self._state_weights[states][frame])[:, None]
        return (
            _weighted_scatters(np.add.reduceat(gamma * precisions, first[:-1]), z),
            np.add.reduceat(gamma * linear, first[:-1]).T @ z,
        )

    def _expected_statistics(self) -> tuple[Floats, Floats]:
        """Those of frames drawn from the model itself, for which the identity is best."""
        model, z = self._model, with_one(self._model.means)
        gamma = (self._settings.prior_frames * model.weights / model.num_states)[:, None]
        quadratic, axis = _weighted_scatters(gamma * self._precisions, z), np.arange(z.shape[1] - 1)
        quadratic[:, axis, axis] += (gamma * self._precisions).T @ model.variances
        return quadratic, (gamma * self._linear).T @ z


def _weighted_scatters(weights: Floats, z: Floats) -> Floats:
    """Σ_t weights[t, i]·z_t·z_tᵀ for each i."""
    outer = np.einsum("tj,tk->tjk", z, z)
    return np.tensordot(weights.T, outer, axes=1)
