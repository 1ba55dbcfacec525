"""The tasks. Each has a folder here and a module of the same name in `stages`."""

from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:  # --help reads this file, and must not wait for numba
    from dist_train.decoding.results import Transcriber

# A later task has the first claim to a stage, a result or a model directory.
TASKS = (
    "recognition",
    "detection",
    "spotting",
    "word_detectors",
    "classification",
)

# A loaded model, which gives a line of JSON for each audio file.
Predict: TypeAlias = Callable[[Sequence[Path]], Iterator[str]]


class ModelKind(NamedTuple):
    """How a task's model directories are known and used. Its inference.py has one, as `MODEL`."""

    file: str  # a file that only this task's directories have
    load: Callable[[Path], "Transcriber"]  # for `decode`
    predictor: Callable[[Path], Predict] | None = None  # for MLflow, unless it is to decode
    refusal: str = ""  # the message when a command needs a recognizer and the directory has none


def task_modules(name: str) -> list[ModuleType]:
    """The module of this name in each task's folder that has one."""
    return [import_module(m) for task in TASKS if find_spec(m := f"{__name__}.{task}.{name}")]


def model_kind(folder: Path) -> ModelKind:
    """The kind of a model directory. One of no known kind is left to the recognizer to refuse."""
    kinds: list[ModelKind] = [module.MODEL for module in task_modules("inference")]
    return next((kind for kind in reversed(kinds) if (folder / kind.file).is_file()), kinds[0])
