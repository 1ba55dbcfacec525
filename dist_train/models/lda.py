"""Linear discriminant analysis, and the rotation (MLLT) that suits it to diagonal Gaussians."""

import numpy as np
import scipy.linalg
from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.common.settings import Settings
from dist_train.models.transforms import improve_rows

RIDGE = 1e-6  # keeps the scatter of constant or repeated features invertible
PRIOR_FRAMES = 10.0  # of the pooled covariance in each state's, which may have too few of its own


class LdaSettings(Settings):
    context: int = Field(3, ge=0, le=10, description="Frames spliced on each side.")
    dimensions: int = Field(40, ge=1, description="Dimensions kept.")
    mllt_iterations: int = Field(20, ge=0, description="Iterations of MLLT; 0 leaves LDA alone.")


def lda(class_sums: Floats, scatter: Floats, dimensions: int) -> Floats:
    """An affine map to mean zero and unit covariance within classes, the most telling axis first.

    With z = [x, 1], `class_sums` is Σz for each class and `scatter` is Σz·zᵀ over all frames.
    """
    class_sums = class_sums[class_sums[:, -1] > 0]
    total, explained = scatter[-1, -1], class_sums.T @ (class_sums / class_sums[:, -1:])
    mean = scatter[-1, :-1] / total
    within = (scatter - explained)[:-1, :-1] / total + RIDGE * np.eye(len(mean))
    between = explained[:-1, :-1] / total - np.outer(mean, mean)
    axes = scipy.linalg.eigh(between, within)[1].T[::-1][:dimensions]
    return np.column_stack((axes, -axes @ mean))


def mllt(class_scatters: Floats, iterations: int) -> Floats:
    """The matrix under which diagonal Gaussians fit the classes best, from their Σz·zᵀ after LDA.

    Gales, "Semi-tied covariance matrices for hidden Markov models".
    """
    class_scatters = class_scatters[class_scatters[:, -1, -1] > 0]
    counts, sums = class_scatters[:, -1, -1], class_scatters[:, -1, :-1]
    size = sums.shape[1]
    centred = class_scatters[:, :-1, :-1] - sums[:, :, None] * (sums / counts[:, None])[:, None]
    centred, counts = centred + PRIOR_FRAMES * np.eye(size), counts + PRIOR_FRAMES
    matrix = np.eye(size)
    for _ in range(iterations):
        variances = (matrix @ centred * matrix).sum(axis=2) / counts[:, None]
        quadratic = np.tensordot(1 / variances.T, centred, axes=1)
        matrix = improve_rows(matrix, quadratic, np.zeros_like(matrix), counts.sum(), sweeps=5)
    return matrix
