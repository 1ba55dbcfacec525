"""A learned front end as one torch module, for other people's networks."""

import os
from pathlib import Path

import torch
from torch import Tensor

from dist_train.frontend.cepstra import FrontEnd, filter_inputs
from dist_train.frontend.settings import FrontEndSettings, load_settings


def load_frontend(path: str | os.PathLike[str]) -> torch.nn.Module:
    """Load a learned front end from a model directory or its frontend.json.

    The module takes [..., samples] at its `sample_rate`, with full scale ±1, and gives
    [..., frames, dimensions]. Its one parameter, `filterbank`, is frozen.
    """
    return WaveformFrontEnd(load_settings(Path(path)))


class WaveformFrontEnd(torch.nn.Module):
    """Maps [..., samples] at `sample_rate`, with full scale ±1, to [..., frames, dimensions].

    Each waveform is normalised alone, and has no dither. `filterbank` is a frozen parameter.
    """

    def __init__(self, settings: FrontEndSettings) -> None:
        super().__init__()
        self.sample_rate = settings.sample_rate
        self._front_end = FrontEnd(settings)
        self.filterbank = torch.nn.Parameter(self._front_end.filterbank, requires_grad=False)
        del self._front_end.filterbank  # so that the state holds it once

    def forward(self, waveforms: Tensor) -> Tensor:
        front_end, settings = self._front_end, self._front_end.settings
        if waveforms.shape[-1] < settings.frame_samples:
            raise ValueError(
                f"one frame takes {settings.frame_samples} samples on the last axis; "
                f"got the shape {tuple(waveforms.shape)}"
            )
        features = []
        for samples in waveforms.to(self.filterbank.dtype).reshape(-1, waveforms.shape[-1]):
            cepstra = front_end.cepstra(filter_inputs(samples, settings), self.filterbank)
            features.append(front_end.finish(cepstra, [len(cepstra)]))
        return torch.stack(features).reshape(*waveforms.shape[:-1], *features[0].shape)
