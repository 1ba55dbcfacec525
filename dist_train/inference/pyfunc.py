"""Any model directory as an MLflow model: `mlflow.pyfunc.load_model` runs it on audio files."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from platform import python_version
from typing import Any

from dist_train import __version__
from dist_train.common.arrays import grouped
from dist_train.common.errors import UserError
from dist_train.common.storage import Json, write_text
from dist_train.inference.decoding import decode_files
from dist_train.tasks import model_kind

FILE, COLUMN = "MLmodel", "path"


def describe_for_mlflow(model: Path) -> None:
    """Write a model directory's MLmodel file. It names a loader, so nothing is pickled."""
    if model.is_dir() and not (model / FILE).exists():
        loader = {"loader_module": "dist_train", "python_version": python_version()}
        about = {"flavors": {"python_function": loader}, "metadata": {"dist_train": __version__}}
        write_text(model / FILE, json.dumps(about, indent=2) + "\n")  # JSON is YAML too


class Predictor:
    def __init__(self, model: Path) -> None:
        self._model = model

    def predict(self, model_input: Any, params: object = None) -> Any:
        """Return a table with a row for each file, given as paths or in the column `path`."""
        import pandas

        if isinstance(model_input, pandas.DataFrame | dict):
            if COLUMN not in model_input:
                raise UserError(f"the input needs the column '{COLUMN}', with the audio files")
            model_input = model_input[COLUMN]
        alone = isinstance(model_input, str | Path)
        paths = [Path(each) for each in ([model_input] if alone else model_input)]
        found: dict[tuple[Path, str], Json] = {}  # an id is a stem, unique only in its folder
        for folder, own in grouped(dict.fromkeys(paths), lambda path: path.parent).items():
            found |= {(folder, each["id"]): each for each in map(json.loads, self._lines(own))}
        return pandas.DataFrame([found[path.parent, path.stem] for path in paths])

    def _lines(self, audio: Sequence[Path]) -> Iterator[str]:
        if predict := model_kind(self._model).predict:
            return predict(self._model, audio)
        return decode_files(self._model, audio, False, "json", None)
