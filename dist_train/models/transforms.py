"""Affine maps of the features, and the row-by-row estimate that MLLT and fMLLR share."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Features, Floats, Real
from dist_train.common.compiled import kernel, vector_kernel

FRAMES_AT_ONCE = 2**15  # an utterance of usual length is one block, and is rounded as one


class Transform(NamedTuple):
    """y = A·x + b, where x is the first columns of a frame and of its neighbours."""

    matrix: Floats  # [outputs, inputs + 1]: A, then b
    context: int = 0  # neighbours on each side

    def apply(self, features: Features) -> Features:
        matrix = self.matrix.astype(features.dtype)
        columns = (matrix.shape[1] - 1) // (2 * self.context + 1)
        weights = np.ascontiguousarray(matrix[:, :-1].T)
        mapped = np.empty((len(features), len(matrix)), features.dtype)
        for first in range(0, len(features), FRAMES_AT_ONCE):
            block = slice(first, first + FRAMES_AT_ONCE)
            own = features[:, :columns]
            inputs = spliced(own, self.context, block) if self.context else own[block]
            np.matmul(inputs, weights, out=mapped[block])
        mapped += matrix[:, -1]
        return mapped


def spliced(features: Features, context: int, frames: slice = slice(None)) -> Features:
    """Each of these frames beside its neighbours. The end frames repeat."""
    first, last, _ = frames.indices(len(features))
    padded = features[np.arange(first - context, last + context).clip(0, len(features) - 1)]
    return np.hstack([padded[shift : shift + last - first] for shift in range(2 * context + 1)])


def with_one(features: Features) -> Floats:
    return np.column_stack((features, np.ones(len(features))))


@vector_kernel
def outer_products(z: NDArray[Real]) -> NDArray[Real]:
    """The lower triangle of each z_t·z_tᵀ, row after row."""
    size = z.shape[1]
    products = np.empty((len(z), size * (size + 1) // 2), z.dtype)
    for t in range(len(z)):
        for j in range(size):
            row, factor = products[t, j * (j + 1) // 2 :], z[t, j]
            for k in range(j + 1):
                row[k] = factor * z[t, k]
    return products


def symmetric(triangles: Floats) -> Floats:
    """The whole matrices of rows of lower triangles."""
    size = math.isqrt(2 * triangles.shape[1])
    rows, columns = np.tril_indices(size)
    matrices = np.empty((len(triangles), size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices


def improve_rows(
    matrix: Floats, quadratic: Floats, linear: Floats, count: float, sweeps: int
) -> Floats:
    """Raise count·log|A| + Σ_i (w_i·k_i − w_i·G_i·w_i / 2), where A is the rows' square part.

    Gales, "Maximum likelihood linear transformations for HMM-based speech recognition".
    """
    improved, inverses = matrix.copy(), np.linalg.inv(quadratic).astype(np.float64)
    cofactors = np.linalg.inv(matrix[:, : len(matrix)]).T.astype(np.float64, order="C")
    _sweep(improved, cofactors, inverses, linear, count, sweeps)
    return improved


@vector_kernel
def _dot(one: Floats, other: Floats) -> float:
    """In a kernel, `np.dot` imports SciPy, which takes longer than a speaker's sweeps."""
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@kernel
def _times(matrix: Floats, vector: Floats) -> Floats:
    product = np.empty(len(matrix))
    for row in range(len(matrix)):
        product[row] = _dot(matrix[row], vector)
    return product


@kernel
def _sweep(
    matrix: Floats, cofactors: Floats, inverses: Floats, linear: Floats, count: float, sweeps: int
) -> None:
    """Set each row in turn to its best, w = (α·p + k)·G⁻¹, where p is its row of A⁻ᵀ."""
    size, p = len(matrix), np.zeros(matrix.shape[1])
    for _ in range(sweeps):
        for i in range(size):
            for j in range(size):
                p[j] = cofactors[i, j]
            along, base = _times(inverses[i], p), _times(inverses[i], linear[i])
            a, b = _dot(along, p), _dot(base, p)
            alpha = (math.sqrt(b * b + 4 * a * count) - b) / (2 * a)  # the root that keeps |A| > 0
            for j in range(len(p)):
                matrix[i, j] = alpha * along[j] + base[j]
            overlaps = _times(cofactors, matrix[i, :size])
            overlaps[i] -= 1
            for row in range(size):  # Sherman-Morrison
                for j in range(size):
                    cofactors[row, j] -= overlaps[row] * p[j] / (alpha * a + b)
