"""Samples to spectra, and those to features, differentiably."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from dist_train.frontend.filterbank import dct_matrix, first_filterbank
from dist_train.frontend.settings import ENERGY_FLOOR, FULL_SCALE, VARIANCE_FLOOR, FrontEndSettings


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
        return (spectra @ filterbank.T).clamp(min=ENERGY_FLOOR).log() @ self.dct.T

    def finish(self, cepstra: Tensor, lengths: Sequence[int]) -> Tensor:
        """Normalise the joined cepstra of some utterances, and append their deltas."""
        settings = self.settings
        if settings.normalise != "none":
            mean, spread = cepstra.mean(dim=0), cepstra.new_ones(())
            if settings.normalise_variance:
                spread = cepstra.var(dim=0, correction=0).clamp(min=VARIANCE_FLOOR).sqrt()
            cepstra = (cepstra - mean) / spread
        return with_deltas(cepstra, lengths, settings.deltas, settings.delta_window)


def with_deltas(features: Tensor, lengths: Sequence[int], orders: int, window: int) -> Tensor:
    """Append regression slopes: Σ n·c[t+n] / Σ n², with each utterance's end frames repeated."""
    lags = torch.arange(-window, window + 1, device=features.device)
    times = torch.arange(len(features), device=features.device)
    sizes = torch.tensor(lengths, device=features.device)
    ends = sizes.cumsum(0)
    first, last = ((ends - sizes).repeat_interleave(sizes), (ends - 1).repeat_interleave(sizes))
    neighbours = (lags[:, None] + times).clamp(first, last).ravel()
    slope = lags.to(features.dtype) / lags.square().sum()
    blocks = [features]
    for _ in range(orders):
        around = blocks[-1].index_select(0, neighbours).reshape(len(lags), *features.shape)
        blocks.append(torch.tensordot(slope, around, dims=1))
    return torch.cat(blocks, dim=1)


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
