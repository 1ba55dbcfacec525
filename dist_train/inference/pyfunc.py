"""Any model directory as an MLflow model: `mlflow.pyfunc.load_model` runs it on audio files."""

import json
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dist_train.common.arrays import grouped
from dist_train.common.errors import UserError
from dist_train.common.storage import Json
from dist_train.corpus.loose_files import is_one_recording
from dist_train.inference.decoding import json_lines
from dist_train.inference.packaging import describe_for_mlflow
from dist_train.tasks import Predict, model_kind

__all__ = ["Predictor", "describe_for_mlflow"]

COLUMN = "path"


class Predictor:
    """A model that is read once, and then run on any number of inputs."""

    def __init__(self, model: Path) -> None:
        kind = model_kind(model)
        self._lines: Predict = (
            kind.predictor(model) if kind.predictor else partial(json_lines, kind.load(model))
        )
        self._lock = threading.Lock()  # a server calls from several threads, and a model has caches

    def predict(self, model_input: Any, params: object = None) -> Any:
        """Return a table with a row for each file, given as paths or in the column `path`."""
        import pandas

        if isinstance(model_input, pandas.DataFrame | dict):
            if COLUMN not in model_input:
                raise UserError(f"the input needs the column '{COLUMN}', with the audio files")
            model_input = model_input[COLUMN]
        given = np.asarray(model_input, object).ravel()  # a server makes arrays of any shape
        if not all(isinstance(each, str | Path) for each in given):
            raise UserError("the input should be paths of audio files")
        paths = list(map(Path, given))
        if lists := [path for path in paths if not is_one_recording(path)]:
            raise UserError(f"{lists[0]}: is a folder or a list; the input should name its files")
        found: dict[tuple[Path, str], Json] = {}  # an id is a stem, unique only in its folder
        with self._lock:
            for folder, own in grouped(dict.fromkeys(paths), lambda path: path.parent).items():
                found |= {(folder, each["id"]): each for each in map(json.loads, self._lines(own))}
        return pandas.DataFrame([found[path.parent, path.stem] for path in paths])
