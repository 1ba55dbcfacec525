"""Features by torch: on a device, or under learned filterbanks and with the way back to them."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from dist_train.common.arrays import Features, Floats, offsets
from dist_train.common.devices import put, torch_device
from dist_train.frontend.cepstra import FrontEnd, power_spectra
from dist_train.frontend.settings import FrontEndSettings


class Refiltered:
    """Utterances that are normalised together. Each has [banks, frames, dimensions] features."""

    def __init__(
        self,
        settings: FrontEndSettings,
        matrices: Floats,
        spectra: Features,
        lengths: Sequence[int],
        differentiable: bool = False,
    ) -> None:
        self._matrices = put(matrices.astype(spectra.dtype)).requires_grad_(differentiable)
        self._features = refiltered(settings, self._matrices, put(spectra), lengths)
        whole, ends = self._features.numpy(force=True), offsets(lengths)[1:-1]
        self._gradient = np.zeros(whole.shape, whole.dtype)
        self.features: list[Features] = np.split(whole, ends, axis=1)
        self.gradients: list[Features] = np.split(self._gradient, ends, axis=1)

    def backward(self) -> Floats:
        """The gradient by the matrices, once the caller has filled in `gradients`."""
        (gradient,) = torch.autograd.grad(self._features, self._matrices, put(self._gradient))
        return gradient.double().numpy(force=True)


def cepstra_on_device(settings: FrontEndSettings, samples: Features) -> Features:
    front_end = _front_end(settings, torch.float32, torch_device())
    spectra = power_spectra(put(samples), settings)
    return front_end.cepstra(spectra, front_end.filterbank).numpy(force=True)


def cepstra_under(settings: FrontEndSettings, matrices: Floats, spectra: Features) -> Features:
    """The [banks, frames, cepstra] of some spectra under each of the filterbanks."""
    front_end, held = _front_end(settings, torch.float32, torch_device()), put(spectra)
    banks = put(matrices.astype(spectra.dtype))
    return torch.stack([front_end.cepstra(held, bank) for bank in banks]).numpy(force=True)


def finished_on_device(settings: FrontEndSettings, cepstra: list[Features]) -> list[Features]:
    """The features of utterances that are normalised together, each perhaps under several banks."""
    front_end = _front_end(settings, torch.float32, torch_device())
    joined, lengths = np.concatenate(cepstra, axis=-2), [each.shape[-2] for each in cepstra]
    features = np.empty((*joined.shape[:-1], settings.dimensions), np.float32)
    for bank in np.ndindex(joined.shape[:-2]):
        features[bank] = front_end.finish(put(joined[bank]), lengths).numpy(force=True)
    return np.split(features, offsets(lengths)[1:-1], axis=-2)


def refiltered(
    settings: FrontEndSettings, matrices: Tensor, spectra: Tensor, lengths: Sequence[int]
) -> Tensor:
    """The [banks, frames, dimensions] features of joined spectra under each filterbank."""
    front_end = _front_end(settings, spectra.dtype, spectra.device)
    return torch.stack([front_end.finish(front_end.cepstra(spectra, m), lengths) for m in matrices])


@cache
def _front_end(settings: FrontEndSettings, dtype: torch.dtype, device: torch.device) -> FrontEnd:
    torch.set_num_threads(1)  # a worker has one CPU, and the rounding must not vary
    return FrontEnd(settings).to(device, dtype)
