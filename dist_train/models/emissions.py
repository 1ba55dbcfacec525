"""Emission scores, by one matrix product of packed Gaussians with [1, x, x²]."""

from dataclasses import dataclass

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints, members
from dist_train.common.compiled import kernel
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.log_sum import exponentiate_groups
from dist_train.models.scores import Scores


@dataclass(frozen=True)
class Emissions:
    """One utterance's scores, and what the accumulator needs to share a state among Gaussians."""

    scores: Scores  # -inf for the states that were not asked for
    states: Ints  # those that were
    first_gaussian: Ints  # the model's offsets
    powers: Features  # [frames, 1 + 2·dimensions]: 1, x, x²
    shares: Features  # [Gaussians of `states`, frames], in proportion within a state
    share_totals: Features  # [len(states), frames]


class Scorer:
    """A model packed for scoring. It computes in the precision of the features that it gets."""

    def __init__(self, model: GmmHmm, acoustic_scale: float = 1.0) -> None:
        self._first = model.first_gaussian
        self._scale = acoustic_scale
        self._log_stay = np.log(model.self_loops)
        self._visits = acoustic_scale * (np.log1p(-model.self_loops) - self._log_stay)
        linear = model.means / model.variances
        constant = np.log(model.weights) - 0.5 * np.sum(
            np.log(2 * np.pi * model.variances) + model.means * linear, axis=1
        )
        packed = np.column_stack((constant, linear, -0.5 / model.variances))
        self._packed = {np.float64: packed, np.float32: packed.astype(np.float32)}

    def score(self, features: Features, states: Ints | None = None) -> Emissions:
        """Scaled scores of the given states, or of all."""
        packed = self._packed[features.dtype.type]
        if states is None:
            states = np.arange(len(self._visits))
        else:
            packed = packed[members(self._first, states)]
        powers = np.column_stack((np.ones(len(features), features.dtype), features, features**2))
        shares = packed @ powers.T
        peaks, totals = exponentiate_groups(shares, self._first[states + 1] - self._first[states])
        frames = np.full((len(features), len(self._visits)), -np.inf)
        _write_scores(frames, states, peaks + np.log(totals), self._log_stay, self._scale)
        return Emissions(Scores(frames, self._visits), states, self._first, powers, shares, totals)


@kernel
def _write_scores(
    frames: Floats, states: Ints, log_densities: Features, log_stay: Floats, scale: float
) -> None:
    for t in range(len(frames)):
        for row, state in enumerate(states):
            frames[t, state] = scale * (log_densities[row, t] + log_stay[state])
