"""The mel filterbank."""

import torch
from torch import Tensor

from dist_train.frontend.settings import FrontEndSettings


def mel(hertz: Tensor) -> Tensor:
    return 1127 * torch.log1p(hertz / 700)


def mel_filterbank(settings: FrontEndSettings) -> Tensor:
    """[filters, FFT bins]: triangles on the mel axis, each reaching its neighbours' centres."""
    bins = mel(torch.fft.rfftfreq(settings.fft_size, 1 / settings.sample_rate, dtype=torch.float64))
    low, high = mel(torch.tensor([settings.low_hz, settings.top_hz], dtype=torch.float64))
    spacing = (high - low) / (settings.filters + 1)
    centres = low + spacing * torch.arange(1, settings.filters + 1)
    return (1 - (bins - centres[:, None]).abs() / spacing).clamp(min=0)
