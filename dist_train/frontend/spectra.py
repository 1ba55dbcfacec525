"""Samples to power spectra: the part of the front end that has nothing to learn."""

import zlib

import torch
from torch import Tensor

from dist_train.frontend.settings import FrontEndSettings

FULL_SCALE = 32768.0  # work in steps of 16-bit audio, as Kaldi and HTK do


def power_spectra(samples: Tensor, settings: FrontEndSettings, utterance: str) -> Tensor:
    """[samples] to [frames, FFT bins]. Dither is seeded by the utterance's id alone."""
    samples = samples * FULL_SCALE
    if settings.dither:
        generator = torch.Generator().manual_seed(zlib.crc32(utterance.encode()))
        samples = samples + settings.dither * torch.randn(len(samples), generator=generator)
    frames = samples.unfold(0, settings.frame_samples, settings.shift_samples)
    frames = frames - frames.mean(dim=1, keepdim=True)
    frames = frames - settings.preemphasis * torch.cat((frames[:, :1], frames[:, :-1]), dim=1)
    window = torch.hamming_window(
        settings.frame_samples, periodic=False, dtype=frames.dtype, device=frames.device
    )
    spectra = torch.fft.rfft(frames * window, n=settings.fft_size)
    return spectra.real.square() + spectra.imag.square()
