"""A learned front end as one torch module, for other people's networks."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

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
    It computes in float32 at least, even under autocast, and answers in the parameter's type.
    """

    def __init__(self, settings: FrontEndSettings) -> None:
        super().__init__()
        self.sample_rate = settings.sample_rate
        self._front_end = FrontEnd(settings)
        self.filterbank = torch.nn.Parameter(self._front_end.filterbank, requires_grad=False)
        del self._front_end.filterbank  # so that the state holds it once

    def forward(self, waveforms: Tensor) -> Tensor:
        settings = self._front_end.settings
        if waveforms.shape[-1] < settings.frame_samples:
            raise ValueError(
                f"one frame takes {settings.frame_samples} samples on the last axis; "
                f"got the shape {tuple(waveforms.shape)}"
            )
        # A spectrum reaches 1e13: past the end of float16, and too fine for bfloat16.
        precision = torch.promote_types(self.filterbank.dtype, torch.float32)
        inputs = waveforms.to(precision), self.filterbank.to(precision)
        kind = waveforms.device.type
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            features = _WithoutAutocast.apply(self._features, *inputs)  # type: ignore[no-untyped-call]
        else:
            features = self._features(*inputs)
        return features.to(self.filterbank.dtype)

    def _features(self, waveforms: Tensor, filterbank: Tensor) -> Tensor:
        front_end, features = self._front_end, []
        for samples in waveforms.reshape(-1, waveforms.shape[-1]):
            cepstra = front_end.cepstra(filter_inputs(samples, front_end.settings), filterbank)
            features.append(front_end.finish(cepstra, [len(cepstra)]))
        return torch.stack(features).reshape(*waveforms.shape[:-1], *features[0].shape)


class _WithoutAutocast(torch.autograd.Function):
    """Runs a function at full precision both ways, as autocast would reach its backward too."""

    @staticmethod
    def forward(context: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        context.function = function
        context.save_for_backward(*inputs)
        with torch.autocast(inputs[0].device.type, enabled=False):
            return function(*inputs)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        with torch.autocast(outer.device.type, enabled=False):
            _, pull_back, *_ = torch.func.vjp(context.function, *context.saved_tensors)
            return None, *pull_back(outer)
