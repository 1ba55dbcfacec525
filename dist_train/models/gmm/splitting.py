"""Growing the mixtures."""

from dataclasses import replace

import numpy as np

from dist_train.common.arrays import Floats, Ints, offsets, owners
from dist_train.models.gmm.model import GmmHmm

OCCUPANCY_POWER = 0.25  # well below 1, so that silence does not take most of the Gaussians
SEPARATION = 0.2  # standard deviations from the old mean to each new one


def split_mixtures(model: GmmHmm, occupancy: Floats, target: int, fewest_frames: float) -> GmmHmm:
    """Split Gaussians, each at most once, until there are `target` or none has the data for it.

    `occupancy` is frames per state. Each half must expect at least `fewest_frames`.
    """
    chosen = _choose(model, occupancy, target - model.num_gaussians, fewest_frames)
    copies = np.ones(model.num_gaussians, np.int64)
    copies[chosen] = 2
    first_copy = offsets(copies)
    parent = owners(first_copy)
    side = np.zeros((len(parent), 1))
    side[first_copy[chosen]], side[first_copy[chosen] + 1] = -1, 1
    return replace(
        model,
        first_gaussian=first_copy[model.first_gaussian],
        weights=(model.weights / copies)[parent],
        means=model.means[parent] + side * SEPARATION * np.sqrt(model.variances[parent]),
        variances=model.variances[parent],
    )


def _choose(model: GmmHmm, occupancy: Floats, wanted: int, fewest_frames: float) -> Ints:
    """The heaviest Gaussians of the states that are furthest below their share."""
    state = owners(model.first_gaussian)
    heaviest_first = np.lexsort((-model.weights, state))  # leaves the states in their order
    rank = np.arange(model.num_gaussians) - model.first_gaussian[state]
    claim = occupancy[state] ** OCCUPANCY_POWER / (np.diff(model.first_gaussian)[state] + rank)
    has_data = occupancy[state] * model.weights[heaviest_first] >= 2 * fewest_frames
    by_claim = np.argsort(-claim[has_data], kind="stable")
    return heaviest_first[has_data][by_claim[: max(wanted, 0)]]
