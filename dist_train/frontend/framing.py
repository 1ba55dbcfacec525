"""Samples to power spectra without torch, which takes longer to import than an hour of this.

It repeats `spectra.py`, against which it is tested.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Features
from dist_train.common.compiled import vector_kernel
from dist_train.frontend.settings import FULL_SCALE, FrontEndSettings

FRAMES_AT_ONCE = 128  # they stay in the cache


def frame_spectra(samples: Features, settings: FrontEndSettings) -> Features:
    size, shift = settings.frame_samples, settings.shift_samples
    spectra = np.empty((1 + (len(samples) - size) // shift, settings.bins), np.float32)
    # Only a scaled transform stays in single precision. The window makes up for that power of two.
    window = (FULL_SCALE * settings.fft_size * np.hamming(size)).astype(np.float32)
    transforms: NDArray[Any] = np.empty((FRAMES_AT_ONCE, settings.bins), np.complex64)
    frames = np.zeros((FRAMES_AT_ONCE, settings.fft_size), np.float32)
    for first in range(0, len(spectra), FRAMES_AT_ONCE):
        own = spectra[first : first + FRAMES_AT_ONCE]
        _cut(samples[first * shift :], shift, settings.preemphasis, window, frames[: len(own)])
        np.fft.rfft(frames[: len(own)], norm="forward", out=transforms[: len(own)])
        _square(transforms.view(np.float32).ravel(), own.ravel())
    return spectra if settings.spectrum == "power" else np.sqrt(spectra, out=spectra)


@vector_kernel
def _cut(
    samples: Features, shift: int, emphasis: float, window: Features, frames: Features
) -> None:
    factor = np.float32(emphasis)
    for t in range(len(frames)):
        own, frame, total = samples[t * shift : t * shift + len(window)], frames[t], 0.0
        for n in range(len(own)):
            total += own[n]
        mean = np.float32(total / len(own))
        frame[0] = (1 - factor) * (own[0] - mean) * window[0]
        for n in range(len(own) - 1):
            frame[n + 1] = (own[n + 1] - mean - factor * (own[n] - mean)) * window[n + 1]


@vector_kernel
def _square(pairs: Features, powers: Features) -> None:
    for index in range(len(powers)):
        real, imaginary = pairs[2 * index], pairs[2 * index + 1]
        powers[index] = real * real + imaginary * imaginary
