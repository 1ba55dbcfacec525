"""Features by torch on a device, under fixed filterbanks or learned ones."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from dist_train.common.arrays import Features, offsets, owners
from dist_train.common.devices import put, torch_device
from dist_train.frontend.cepstra import FrontEnd, filter_inputs
from dist_train.frontend.settings import FrontEndSettings


def cepstra_on_device(settings: FrontEndSettings, samples: Features) -> Features:
    front_end = _front_end(settings, torch.float32, torch_device())
    spectra = filter_inputs(put(samples), settings)
    return front_end.cepstra(spectra, front_end.filterbank).numpy(force=True)


def finished_on_device(settings: FrontEndSettings, cepstra: list[Features]) -> list[Features]:
    """The features of utterances that are normalised together."""
    front_end, lengths = _front_end(settings, torch.float32, torch_device()), [*map(len, cepstra)]
    features = front_end.finish(put(np.concatenate(cepstra)), lengths).numpy(force=True)
    return np.split(features, offsets(lengths)[1:-1])


def refiltered(
    settings: FrontEndSettings, matrices: Tensor, spectra: Tensor, groups: Sequence[Sequence[int]]
) -> Tensor:
    """The [frames, banks, dimensions] features of joined spectra under each filterbank.

    Each of the `groups` has the lengths of utterances that are normalised together.
    """
    front_end = _front_end(settings, spectra.dtype, spectra.device)
    frames = np.array([sum(lengths) for lengths in groups])
    group, sizes = put(owners(offsets(frames))), put(np.maximum(frames, 1.0)[:, None, None])

    def mean(values: Tensor) -> Tensor:
        totals = sizes.new_zeros(len(groups), *values.shape[1:]).index_add(
            0, group, values.double()
        )
        return (totals / sizes).to(values.dtype).index_select(0, group)

    def moments(cepstra: Tensor) -> tuple[Tensor, Tensor]:
        return (centre := mean(cepstra)), mean((cepstra - centre).square())

    lengths = [length for own in groups for length in own]
    return front_end.finish(front_end.cepstra(spectra, matrices), lengths, moments)


@cache
def _front_end(settings: FrontEndSettings, dtype: torch.dtype, device: torch.device) -> FrontEnd:
    torch.set_num_threads(1)  # a worker has one CPU, and the rounding must not vary
    return FrontEnd(settings).to(device, dtype)
