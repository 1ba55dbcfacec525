"""The front end of one utterance and its gradient, compiled, for a step after every token.

It repeats `cepstra.py`, against which it is tested, because autograd's overhead is many times the
arithmetic of a short token.
"""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.common.compiled import inline, kernel
from dist_train.frontend.cosines import dct_matrix
from dist_train.frontend.settings import ENERGY_FLOOR, VARIANCE_FLOOR, FrontEndSettings


class Recipe(NamedTuple):
    dct: Floats  # [cepstra, filters]
    removes_mean: bool
    divides_by_spread: bool
    deltas: int
    window: int

    @classmethod
    def of(cls, settings: FrontEndSettings) -> "Recipe":
        mean = settings.normalise != "none"
        spread = mean and settings.normalise_variance
        return cls(dct_matrix(settings), mean, spread, settings.deltas, settings.delta_window)


class Forward(NamedTuple):
    features: Floats  # [frames, dimensions]
    energies: Floats  # [frames, filters], before the floor
    variances: Floats  # [cepstra], before the floor


@kernel
def forward(spectra: Floats, weights: Floats, recipe: Recipe) -> Forward:
    energies = spectra @ weights.T
    cepstra = np.log(np.maximum(energies, ENERGY_FLOOR)) @ recipe.dct.T
    frames, width = cepstra.shape
    features, variances = np.zeros((frames, width * (1 + recipe.deltas))), np.ones(width)
    for i in range(width):
        mean = cepstra[:, i].mean() if recipe.removes_mean else 0.0
        if recipe.divides_by_spread:
            variances[i] = cepstra[:, i].var()
        spread = math.sqrt(max(variances[i], VARIANCE_FLOOR))
        for t in range(frames):
            features[t, i] = (cepstra[t, i] - mean) / spread
    for first in range(0, width * recipe.deltas, width):
        for t in range(frames):
            for lag in range(-recipe.window, recipe.window + 1):
                near, slope = _neighbour(t, lag, frames, recipe.window)
                for i in range(first, first + width):
                    features[t, width + i] += slope * features[near, i]
    return Forward(features, energies, variances)


@kernel
def backward(by_features: Floats, kept: Forward, spectra: Floats, recipe: Recipe) -> Floats:
    """The gradient by the weights: equations 48 to 50. It overwrites `by_features`."""
    frames, width = len(spectra), len(recipe.dct)
    for first in range(width * (recipe.deltas - 1), -1, -width):
        for t in range(frames):
            for lag in range(-recipe.window, recipe.window + 1):
                near, slope = _neighbour(t, lag, frames, recipe.window)
                for i in range(first, first + width):
                    by_features[near, i] += slope * by_features[t, width + i]
    by_cepstra = np.empty((frames, width))
    for i in range(width):
        mean = by_features[:, i].mean() if recipe.removes_mean else 0.0
        along = 0.0  # the part that would only change the spread
        if recipe.divides_by_spread and kept.variances[i] > VARIANCE_FLOOR:
            for t in range(frames):
                along += by_features[t, i] * kept.features[t, i] / frames
        spread = math.sqrt(max(kept.variances[i], VARIANCE_FLOOR))
        for t in range(frames):
            by_cepstra[t, i] = (by_features[t, i] - mean - along * kept.features[t, i]) / spread
    by_energies = by_cepstra @ recipe.dct
    for t in range(frames):
        for row in range(by_energies.shape[1]):
            energy = kept.energies[t, row]
            by_energies[t, row] = by_energies[t, row] / energy if energy > ENERGY_FLOOR else 0.0
    return by_energies.T @ spectra


@inline
def _neighbour(t: int, lag: int, frames: int, window: int) -> tuple[int, float]:
    """The frame at this lag, and its weight lag / Σ n² in the regression."""
    return min(max(t + lag, 0), frames - 1), 3 * lag / (window * (window + 1) * (2 * window + 1))
