"""Discriminative training of HMM speech recognizers, data-parallel on Ray.

The public interface is the command line, the job file and `__all__`. The modules are internal.
"""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from dist_train.common.errors import UserError

if TYPE_CHECKING:
    import torch

    from dist_train.experiments.pyfunc import Predictor

__version__ = "0.1.0"
__all__ = ["UserError", "load_frontend"]


def load_frontend(path: str | PathLike[str]) -> "torch.nn.Module":
    """A learned front end, from a model directory or its frontend.json.

    The module takes [..., samples] at its `sample_rate`, with full scale ±1, and gives
    [..., frames, dimensions]. Its one parameter, `filterbank`, is frozen. A path that holds no
    front end raises `UserError`.
    """
    from dist_train.frontend.module import WaveformFrontEnd  # --help must not wait for torch
    from dist_train.frontend.settings import load_settings

    return WaveformFrontEnd(load_settings(Path(path)))


def _load_pyfunc(path: str) -> "Predictor":
    """MLflow calls this. Stored models name this module, so it must stay here."""
    from dist_train.experiments.pyfunc import Predictor

    return Predictor(Path(path))
