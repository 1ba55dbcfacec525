"""Samples to power spectra: the part of the front end that has nothing to learn."""

import torch
from torch import Tensor

from dist_train.frontend.settings import FULL_SCALE, FrontEndSettings


def power_spectra(samples: Tensor, settings: FrontEndSettings) -> Tensor:
    """[samples] to [frames, FFT bins]."""
    frames = (samples * FULL_SCALE).unfold(0, settings.frame_samples, settings.shift_samples)
    frames = frames - frames.mean(dim=1, keepdim=True)
    frames = frames - settings.preemphasis * torch.cat((frames[:, :1], frames[:, :-1]), dim=1)
    window = torch.hamming_window(
        settings.frame_samples, periodic=False, dtype=frames.dtype, device=frames.device
    )
    spectra = torch.fft.rfft(frames * window, n=settings.fft_size)
    return spectra.real.square() + spectra.imag.square()
