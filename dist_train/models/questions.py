"""Questions for tying trees, found by clustering the phones."""

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats

Questions = NDArray[np.bool_]  # [questions, values]: the values that answer yes


def gaussian_fit(sums: Floats, floor: Floats) -> Floats:
    """For rows of Σ[1, x, x²], the log likelihood under the row's own Gaussian, less a constant."""
    count, first, second = np.split(sums, [1, 1 + len(floor)], axis=-1)
    divisor = np.maximum(count, 1e-10)
    variance = second / divisor - (first / divisor) ** 2
    floored = np.maximum(variance, floor)
    return -0.5 * (count * (np.log(floored) + variance / floored)).sum(axis=-1)


def cluster_phones(sums: Floats, floor: Floats) -> Questions:
    """Merge the two groups that lose the least likelihood, and again. Each group is a question."""
    groups, found = np.eye(len(sums), dtype=bool), []
    while len(groups) > 2:
        pooled = groups @ sums
        alone = gaussian_fit(pooled, floor)
        loss = alone[:, None] + alone - gaussian_fit(pooled[:, None] + pooled, floor)
        loss[np.tril_indices(len(groups))] = np.inf
        keep, drop = np.unravel_index(loss.argmin(), loss.shape)
        groups[keep] |= groups[drop]
        found.append(groups[keep].copy())
        groups = np.delete(groups, drop, axis=0)
    return np.array(found, bool).reshape(-1, len(sums))
