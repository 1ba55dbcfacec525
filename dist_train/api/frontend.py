"""Loading a learned front end."""

import os
from pathlib import Path

import torch

from dist_train.frontend.module import WaveformFrontEnd
from dist_train.frontend.settings import load_settings


def load_frontend(path: str | os.PathLike[str]) -> torch.nn.Module:
    """A learned front end, from a model directory or its frontend.json.

    The module takes [..., samples] at its `sample_rate`, with full scale ±1, and gives
    [..., frames, dimensions]. Its one parameter, `filterbank`, is frozen.
    """
    return WaveformFrontEnd(load_settings(Path(path)))
