"""Log-sum-exp over the Gaussians of each state.

With numpy's exp this costs more than the matrix product before it, and numba's exp is not
vectorised. So float32 has an exp of its own, fused with the other steps while a row is in cache.
"""

import math

import numpy as np

from dist_train.common.arrays import Features, Ints
from dist_train.common.compiled import inline, vector_kernel

# Below this a Gaussian adds nothing to its mixture, and exp would reach the slow subnormals.
LOWEST_LOG_SHARE = -60.0

_LOG2_E, _LN_2 = np.float32(1 / math.log(2)), np.float32(math.log(2))
_C1, _C2, _C3, _C4, _C5, _C6 = (np.float32(1 / math.factorial(n)) for n in range(1, 7))


@vector_kernel
def exponentiate_groups(rows: Features, sizes: Ints) -> tuple[Features, Features]:
    """For each group of rows and each column, find the peak, and turn x into exp(x − peak).

    Returns the peaks and the sums of the new values, each [groups, columns].
    """
    columns = rows.shape[1]
    peaks = np.empty((len(sizes), columns), rows.dtype)
    totals = np.zeros((len(sizes), columns), rows.dtype)
    lowest = rows.dtype.type(LOWEST_LOG_SHARE)
    first = 0
    for group, size in enumerate(sizes):
        peak, total = peaks[group], totals[group]
        for t in range(columns):
            peak[t] = rows[first, t]
        for index in range(first + 1, first + size):
            row = rows[index]  # iterating over `rows` would hide that a row is contiguous
            for t in range(columns):
                peak[t] = max(peak[t], row[t])
        for index in range(first, first + size):
            row = rows[index]
            for t in range(columns):
                x = max(row[t] - peak[t], lowest)
                row[t] = _exp32(x) if isinstance(x, np.float32) else math.exp(x)
                total[t] += row[t]
        first += size
    return peaks, totals


@inline
def _exp32(x: np.float32) -> np.float32:
    """exp(x) for −87 < x ≤ 0, as 2^n·exp(r) with |r| ≤ ln(2)/2. Its error is that of rounding x."""
    n = np.int32(x * _LOG2_E - _C2)  # rounds to the nearest, as the cast cuts toward zero
    r = x - np.float32(n) * _LN_2
    series = _C1 + r * (_C1 + r * (_C2 + r * (_C3 + r * (_C4 + r * (_C5 + r * _C6)))))
    return series * np.int32(np.int32(n + 127) << np.int32(23)).view(np.float32)
