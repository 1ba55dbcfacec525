"""Features under learned filterbanks, and the way back from a gradient by them."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch

from dist_train.common.arrays import Features, Floats, offsets
from dist_train.frontend.cepstra import FrontEnd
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
        frames = torch.tensor(spectra)  # a copy, as torch has no read-only tensors
        front_end = _front_end(settings, frames.dtype)
        self._matrices = torch.tensor(matrices, dtype=frames.dtype, requires_grad=differentiable)
        cepstra = (front_end.cepstra(frames, matrix) for matrix in self._matrices)
        self._features = torch.stack([front_end.finish(each, lengths) for each in cepstra])
        whole, ends = self._features.detach().numpy(), offsets(lengths)[1:-1]
        self._gradient = np.zeros(whole.shape, whole.dtype)
        self.features: list[Features] = np.split(whole, ends, axis=1)
        self.gradients: list[Features] = np.split(self._gradient, ends, axis=1)

    def backward(self) -> Floats:
        """The gradient by the matrices, once the caller has filled in `gradients`."""
        outer = torch.from_numpy(self._gradient)
        (gradient,) = torch.autograd.grad(self._features, self._matrices, outer)
        return gradient.double().numpy()


@cache
def _front_end(settings: FrontEndSettings, dtype: torch.dtype) -> FrontEnd:
    torch.set_num_threads(1)  # a worker has one CPU, and the rounding must not vary
    return FrontEnd(settings).to(dtype)
