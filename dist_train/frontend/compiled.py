"""From spectra to features and back, compiled for the CPU.

It repeats `cepstra.py`, against which it is tested, because torch's overhead is many times the
arithmetic of a short utterance.
"""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.compiled import inline, kernel
from dist_train.frontend.filterbank import dct_matrix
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
    features, variances = finish(cepstra, np.array([0, len(cepstra)]), recipe)
    return Forward(np.asarray(features, np.float64), energies, variances)


@kernel
def finish(cepstra: Features, first: Ints, recipe: Recipe) -> tuple[Features, Floats]:
    """Normalise the joined cepstra of some utterances, and append their deltas."""
    width = cepstra.shape[1]
    features = np.zeros((len(cepstra), width * (1 + recipe.deltas)), cepstra.dtype)
    means, variances = np.zeros(width), np.ones(width)
    if recipe.removes_mean:
        for t in range(len(cepstra)):
            for i in range(width):
                means[i] += cepstra[t, i]
        means /= len(cepstra)
    if recipe.divides_by_spread:
        variances[:] = 0
        for t in range(len(cepstra)):
            for i in range(width):
                variances[i] += (cepstra[t, i] - means[i]) ** 2 / len(cepstra)
    factors = 1 / np.sqrt(np.maximum(variances, VARIANCE_FLOOR))
    for t in range(len(cepstra)):
        for i in range(width):
            features[t, i] = (cepstra[t, i] - means[i]) * factors[i]
    for utterance in range(len(first) - 1):
        own = features[first[utterance] : first[utterance + 1]]
        for column in range(0, width * recipe.deltas, width):
            for t in range(len(own)):
                slopes = own[t, column + width :]
                for lag in range(1, recipe.window + 1):
                    after, slope = _neighbour(t, lag, len(own), recipe.window)
                    later, earlier = own[after, column:], own[max(t - lag, 0), column:]
                    for i in range(width):
                        slopes[i] += slope * (later[i] - earlier[i])
    return features, variances


@kernel
def unfinish(
    by_features: Features, features: Features, variances: Floats, first: Ints, recipe: Recipe
) -> Features:
    """The gradient by the cepstra from which `finish` made these. It overwrites `by_features`."""
    frames, width = len(features), len(recipe.dct)
    for utterance in range(len(first) - 1):
        own = by_features[first[utterance] : first[utterance + 1]]
        for column in range(width * (recipe.deltas - 1), -1, -width):
            for t in range(len(own)):
                by_slopes = own[t, column + width :]
                for lag in range(-recipe.window, recipe.window + 1):
                    near, slope = _neighbour(t, lag, len(own), recipe.window)
                    if lag:
                        by_near = own[near, column:]
                        for i in range(width):
                            by_near[i] += slope * by_slopes[i]
    means, along = np.zeros(width), np.zeros(width)  # `along` would only change the spread
    for t in range(frames if recipe.removes_mean else 0):
        for i in range(width):
            means[i] += by_features[t, i]
            if recipe.divides_by_spread and variances[i] > VARIANCE_FLOOR:
                along[i] += by_features[t, i] * features[t, i] / frames
    means /= frames
    spreads = np.sqrt(np.maximum(variances, VARIANCE_FLOOR))
    by_cepstra = np.empty((frames, width), features.dtype)
    for t in range(frames):
        for i in range(width):
            by_cepstra[t, i] = (by_features[t, i] - means[i] - along[i] * features[t, i]) / spreads[
                i
            ]
    return by_cepstra


@kernel
def backward(by_features: Floats, kept: Forward, spectra: Floats, recipe: Recipe) -> Floats:
    """The gradient by the weights: equations 48 to 50. It overwrites `by_features`."""
    frames = len(spectra)
    by_cepstra = unfinish(by_features, kept.features, kept.variances, np.array([0, frames]), recipe)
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
