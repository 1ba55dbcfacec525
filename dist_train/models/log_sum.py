"""Log-sum-exp over the Gaussians of each state.

With numpy's exp this costs more than the matrix product before it, and numba's exp is not
vectorised. So float32 has an exp of its own, fused with the other steps while a block is in cache.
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
def exponentiate_blocks(values: Features, heights: Ints, first: Ints) -> tuple[Features, Features]:
    """In each column of each block, find the peak and turn x into exp(x − peak), in place.

    `values` is flat. Block i has heights[i] rows, and the columns from first[i] to first[i + 1] of
    the two results: the peaks, and the sums of the new values.
    """
    peaks, totals = np.empty(first[-1], values.dtype), np.zeros(first[-1], values.dtype)
    lowest = values.dtype.type(LOWEST_LOG_SHARE)
    start = 0
    for index, height in enumerate(heights):
        peak, total = (
            peaks[first[index] : first[index + 1]],
            totals[first[index] : first[index + 1]],
        )
        width = len(peak)
        flat = values[start : start + height * width]
        block = flat.reshape(height, width)
        for t in range(width):
            peak[t] = block[0, t]
        for row in range(1, height):
            for t in range(width):
                peak[t] = max(peak[t], block[row, t])
        for row in range(height):
            for t in range(width):
                block[row, t] = max(block[row, t] - peak[t], lowest)
        for item in range(len(flat)):  # one long loop, as a block's rows may be short
            x = flat[item]
            flat[item] = _exp32(x) if isinstance(x, np.float32) else math.exp(x)
        for row in range(height):
            for t in range(width):
                total[t] += block[row, t]
        start += height * width
    return peaks, totals


@inline
def _exp32(x: np.float32) -> np.float32:
    """exp(x) for −87 < x ≤ 0, as 2^n·exp(r) with |r| ≤ ln(2)/2. Its error is that of rounding x."""
    n = np.int32(x * _LOG2_E - _C2)  # rounds to the nearest, as the cast cuts toward zero
    r = x - np.float32(n) * _LN_2
    series = _C1 + r * (_C1 + r * (_C2 + r * (_C3 + r * (_C4 + r * (_C5 + r * _C6)))))
    return series * np.int32(np.int32(n + 127) << np.int32(23)).view(np.float32)
