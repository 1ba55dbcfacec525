"""Discriminative training of HMM speech recognizers, data-parallel on Ray.

The public interface is the command line, the job file and `__all__`. The modules are internal.
Bad input raises `UserError`.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dist_train.common.errors import UserError

__version__ = "0.1.0"
__all__ = [
    "Alignment",
    "Mismatch",
    "Model",
    "Phone",
    "SequenceCriterion",
    "SequenceLoss",
    "Target",
    "Transcript",
    "UserError",
    "Word",
    "load_frontend",
    "load_model",
    "run",
]

# Each is imported on first use, as --help and the workers must not wait for torch or MLflow.
_MODULES = {"run": "api.running", "load_frontend": "api.frontend"}
_MODULES |= dict.fromkeys(("Model", "Transcript", "Word", "load_model"), "api.model")
_MODULES |= dict.fromkeys(("Alignment", "Mismatch", "Phone"), "api.model")
_MODULES |= dict.fromkeys(("SequenceLoss", "Target"), "api.losses")
_MODULES |= {"SequenceCriterion": "criteria.competition"}

if TYPE_CHECKING:
    from dist_train.api.frontend import load_frontend
    from dist_train.api.losses import SequenceLoss, Target
    from dist_train.api.model import Alignment, Mismatch, Model, Phone, Transcript, Word, load_model
    from dist_train.api.running import run
    from dist_train.criteria.competition import SequenceCriterion
else:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'dist_train' has no attribute '{name}'")
        return getattr(import_module(f"dist_train.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


def _load_pyfunc(path: str) -> Any:
    """MLflow calls this. Stored models name this module, so it must stay here."""
    from dist_train.inference.pyfunc import Predictor

    return Predictor(Path(path))
