"""From log energies to cepstra."""

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.frontend.settings import FrontEndSettings


def dct_matrix(settings: FrontEndSettings) -> Floats:
    """[cepstra, filters]: the kept rows of the orthonormal DCT-II."""
    orders, inputs = np.arange(settings.cepstra) + (not settings.c0), settings.filters
    matrix = np.cos(np.pi * np.outer(orders, np.arange(inputs) + 0.5) / inputs)
    return matrix * np.sqrt(2 / inputs) / np.where(orders == 0, np.sqrt(2), 1)[:, None]
