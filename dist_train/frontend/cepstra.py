"""Samples to spectra, and those to features, differentiably."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from dist_train.common.arrays import offsets
from dist_train.frontend.filterbank import dct_matrix, first_filterbank
from dist_train.frontend.settings import ENERGY_FLOOR, FULL_SCALE, VARIANCE_FLOOR, FrontEndSettings


def _moments(frames: Tensor) -> tuple[Tensor, Tensor]:
    return frames.mean(dim=0), frames.var(dim=0, correction=0)


class FrontEnd(torch.nn.Module):
    filterbank: Tensor
    dct: Tensor

    def __init__(self, settings: FrontEndSettings) -> None:
        super().__init__()
        self.settings = settings
        self.register_buffer("filterbank", torch.from_numpy(first_filterbank(settings)).float())
        self.register_buffer("dct", torch.from_numpy(dct_matrix(settings)).float())

    def forward(self, spectra: Iterable[Tensor]) -> list[Tensor]:
        """The features of utterances that are normalised together."""
        cepstra = [self.cepstra(utterance, self.filterbank) for utterance in spectra]
        lengths = list(map(len, cepstra))
        return list(self.finish(torch.cat(cepstra), lengths).split(lengths)) if cepstra else []

    def cepstra(self, spectra: Tensor, filterbank: Tensor) -> Tensor:
        """The [frames, cepstra] under one filterbank, or [frames, banks, cepstra] under several."""
        energies = torch.tensordot(spectra, filterbank, dims=([1], [filterbank.ndim - 1]))
        return energies.clamp(min=ENERGY_FLOOR).log() @ self.dct.T.to(energies.dtype)

    def finish(
        self,
        cepstra: Tensor,
        lengths: Sequence[int],
        moments: Callable[[Tensor], tuple[Tensor, Tensor]] = _moments,
    ) -> Tensor:
        """Normalise the joined cepstra of some utterances, and append their deltas.

        `moments` gives the mean and the variance for each frame; by default, those of all.
        """
        settings = self.settings
        if settings.normalise != "none":
            mean, variance = moments(cepstra)
            cepstra = cepstra - mean
            if settings.normalise_variance:
                cepstra = cepstra / variance.clamp(min=VARIANCE_FLOOR).sqrt()
        return with_deltas(cepstra, lengths, settings.deltas, settings.delta_window)


def with_deltas(features: Tensor, lengths: Sequence[int], orders: int, window: int) -> Tensor:
    """Append regression slopes: Σ n·c[t+n] / Σ n², with each utterance's end frames repeated."""
    lags, edges = np.arange(-window, window + 1), offsets(lengths)
    first, last = np.repeat(edges[:-1], lengths), np.repeat(edges[1:] - 1, lengths)
    times = np.clip(lags[:, None] + np.arange(edges[-1]), first, last).ravel()
    made = torch.from_numpy(times), torch.from_numpy(lags / (lags @ lags)).to(features.dtype)
    neighbours, slope = (each.to(features.device, non_blocking=features.is_cuda) for each in made)
    blocks = [features]
    for _ in range(orders):
        around = blocks[-1].index_select(0, neighbours).reshape(len(lags), *features.shape)
        blocks.append(torch.tensordot(slope, around, dims=1))
    return torch.cat(blocks, dim=-1)


def filter_inputs(samples: Tensor, settings: FrontEndSettings) -> Tensor:
    """The [frames, FFT bins] spectra that the filters weigh: powers or magnitudes."""
    powers = power_spectra(samples, settings)
    if settings.spectrum == "power":
        return powers
    return powers.clamp(min=torch.finfo(powers.dtype).tiny).sqrt()  # at zero it has no gradient


def power_spectra(samples: Tensor, settings: FrontEndSettings) -> Tensor:
    """The [frames, FFT bins] power spectra of a signal of [samples]."""
    frames = (samples * FULL_SCALE).unfold(0, settings.frame_samples, settings.shift_samples)
    frames = frames - frames.mean(dim=1, keepdim=True)
    frames = frames - settings.preemphasis * torch.cat((frames[:, :1], frames[:, :-1]), dim=1)
    window = torch.hamming_window(
        settings.frame_samples, periodic=False, dtype=frames.dtype, device=frames.device
    )
    spectra = torch.fft.rfft(frames * window, n=settings.fft_size)
    return spectra.real.square() + spectra.imag.square()
