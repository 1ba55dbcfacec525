"""Features under learned filterbanks, from stored spectra, and the way back to the weights."""

from collections.abc import Sequence

import numpy as np

from dist_train.common.arrays import Features, Floats, offsets
from dist_train.frontend.compiled import Recipe, finish, unfinish
from dist_train.frontend.settings import ENERGY_FLOOR, FrontEndSettings


class Refiltered:
    """Utterances that are normalised together. Each has [banks, frames, dimensions] features."""

    def __init__(
        self,
        settings: FrontEndSettings,
        matrices: Floats,
        spectra: Features,
        lengths: Sequence[int],
    ) -> None:
        self._recipe, self._spectra, self._first = Recipe.of(settings), spectra, offsets(lengths)
        self._dct = self._recipe.dct.astype(spectra.dtype)
        self._energies = filter_energies(spectra, matrices)
        cepstra = np.log(self._energies) @ self._dct.T
        self._finished = [finish(each, self._first, self._recipe) for each in cepstra]
        whole = np.stack([features for features, _ in self._finished])
        self._gradient = np.zeros(whole.shape, whole.dtype)
        self.features: list[Features] = np.split(whole, self._first[1:-1], axis=1)
        self.gradients: list[Features] = np.split(self._gradient, self._first[1:-1], axis=1)

    def backward(self) -> Floats:
        """The gradient by the matrices, once the caller has filled in `gradients`."""
        by_matrices = []
        for bank, energies in enumerate(self._energies):
            kept = *self._finished[bank], self._first, self._recipe
            by_energies = unfinish(self._gradient[bank], *kept) @ self._dct / energies
            by_energies *= energies > ENERGY_FLOOR
            by_matrices.append(by_energies.T @ self._spectra)
        return np.array(by_matrices, np.float64)


def filter_energies(spectra: Features, matrices: Floats) -> Features:
    """The floored [..., frames, filters] outputs of [..., filters, FFT bins] weights."""
    energies = spectra @ matrices.astype(spectra.dtype).swapaxes(-1, -2)
    return np.maximum(energies, ENERGY_FLOOR, out=energies)
