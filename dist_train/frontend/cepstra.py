"""Power spectra to features, differentiably."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from dist_train.frontend.filterbank import mel_filterbank
from dist_train.frontend.settings import FrontEndSettings

ENERGY_FLOOR = 1e-2  # below the rounding noise of 16-bit audio; keeps digital silence finite
VARIANCE_FLOOR = 1e-4


class FrontEnd(torch.nn.Module):
    filterbank: Tensor
    dct: Tensor

    def __init__(self, settings: FrontEndSettings) -> None:
        super().__init__()
        self.settings = settings
        self.register_buffer("filterbank", mel_filterbank(settings).float())
        self.register_buffer("dct", dct_matrix(settings.cepstra, settings.filters).float())

    def forward(self, spectra: Iterable[Tensor]) -> list[Tensor]:
        """The features of utterances that are normalised together."""
        settings = self.settings
        cepstra = [self.cepstra(utterance) for utterance in spectra]
        if cepstra and settings.normalise != "none":
            cepstra = normalised(cepstra, settings.normalise_variance)
        return [with_deltas(each, settings.deltas, settings.delta_window) for each in cepstra]

    def cepstra(self, spectra: Tensor) -> Tensor:
        return (spectra @ self.filterbank.T).clamp(min=ENERGY_FLOOR).log() @ self.dct.T


def dct_matrix(outputs: int, inputs: int) -> Tensor:
    """The first rows of the orthonormal DCT-II."""
    angles = torch.outer(torch.arange(outputs), torch.arange(inputs, dtype=torch.float64) + 0.5)
    matrix = torch.cos(math.pi * angles / inputs) * math.sqrt(2 / inputs)
    matrix[0] /= math.sqrt(2)
    return matrix


def normalised(utterances: Sequence[Tensor], with_variance: bool) -> list[Tensor]:
    frames = torch.cat(list(utterances))
    mean = frames.mean(dim=0)
    spread = (
        frames.var(dim=0, correction=0).clamp(min=VARIANCE_FLOOR).sqrt() if with_variance else 1
    )
    return [(utterance - mean) / spread for utterance in utterances]


def with_deltas(features: Tensor, orders: int, window: int) -> Tensor:
    """Append regression slopes: Σ n·c[t+n] / Σ n², with the end frames repeated."""
    lags = torch.arange(-window, window + 1, device=features.device)
    times = torch.arange(len(features), device=features.device)
    neighbours = (lags[:, None] + times).clamp(0, len(features) - 1)
    slope = lags.to(features.dtype) / lags.square().sum()
    blocks = [features]
    for _ in range(orders):
        blocks.append(torch.tensordot(slope, blocks[-1][neighbours], dims=1))
    return torch.cat(blocks, dim=1)
