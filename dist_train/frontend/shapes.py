"""How one filterbank moves, as Gaussians or as free weights, and the limits that keep it valid.

Biem and Katagiri, "A study of cepstrum optimization by discriminative feature extraction".

`axis` holds each FFT bin's place on the mel axis, in units of the first filters' spacing.
`shapes` is [3, filters]: the centres on that axis, the log widths and the log gains.
"""

import math

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.common.compiled import kernel

FIRST_WIDTH = 0.5 / math.sqrt(2 * math.log(2))  # neighbours cross at half height, as triangles do
MOST_GAIN = 1e3  # and its inverse is the least
LOWEST_EXPONENT = -30.0  # a lower tail is cut to zero, as subnormal numbers are slow


def first_shapes(filters: int) -> Floats:
    centres = np.arange(1.0, filters + 1)
    return np.stack([centres, np.full(filters, math.log(FIRST_WIDTH)), np.zeros(filters)])


@kernel
def gaussian_weights(shapes: Floats, axis: Floats) -> Floats:
    """The [filters, bins] weights of equation 29, whose β is 1 / (2·width²)."""
    weights = np.zeros((shapes.shape[1], len(axis)))
    for row in range(len(weights)):
        width = math.exp(shapes[1, row])
        for column in range(len(axis)):
            exponent = -0.5 * ((axis[column] - shapes[0, row]) / width) ** 2
            if not exponent < LOWEST_EXPONENT:
                weights[row, column] = math.exp(shapes[2, row] + exponent)
    return weights


@kernel
def by_shapes(
    by_steps: Floats, weights: Floats, offset: float, shapes: Floats, axis: Floats
) -> Floats:
    """The gradient by the shapes (equations 53 to 55), from that by `moved_weights`' steps."""
    gradient = np.zeros(shapes.shape)
    for row in range(len(weights)):
        width = math.exp(shapes[1, row])
        for column in range(len(axis)):
            weight, away = weights[row, column], (axis[column] - shapes[0, row]) / width
            by_log_weight = by_steps[row, column] * weight / (weight + offset)
            gradient[0, row] += by_log_weight * away / width
            gradient[1, row] += by_log_weight * away**2
            gradient[2, row] += by_log_weight
    return gradient


@kernel
def moved_shapes(shapes: Floats, steps: Floats, axis: Floats) -> Floats:
    """Take a step. Centres stay in the band; a filter is no wider, and never misses every bin."""
    moved, filters = shapes + steps, shapes.shape[1]
    for row in range(filters):
        moved[0, row] = min(max(moved[0, row], 0.0), filters + 1.0)
        above = min(max(int(np.searchsorted(axis, moved[0, row])), 1), len(axis) - 1)
        narrowest = min((axis[above] - axis[above - 1]) / 2, FIRST_WIDTH)
        moved[1, row] = min(max(moved[1, row], math.log(narrowest)), math.log(filters))
        moved[2, row] = min(max(moved[2, row], -math.log(MOST_GAIN)), math.log(MOST_GAIN))
    return moved


@kernel
def moved_weights(weights: Floats, steps: Floats, offset: float) -> Floats:
    """Take steps in log(weight + offset). A filter that would fade away stays as it is."""
    moved = np.empty(weights.shape)
    for row in range(len(weights)):
        for column in range(weights.shape[1]):
            weight = weights[row, column]
            weight += (weight + offset) * math.expm1(steps[row, column])
            moved[row, column] = min(max(weight, 0.0), MOST_GAIN)
        if moved[row].max() < 1 / MOST_GAIN:
            for column in range(weights.shape[1]):
                moved[row, column] = weights[row, column]
    return moved
