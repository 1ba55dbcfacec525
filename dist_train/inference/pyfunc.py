"""Any model directory as an MLflow model: `mlflow.pyfunc.load_model` runs it on audio files."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from platform import python_version
from typing import Any

from dist_train import __version__
from dist_train.common.errors import UserError
from dist_train.common.storage import Json, write_text
from dist_train.inference.decoding import decode_files
from dist_train.inference.detection import detect_files
from dist_train.inference.spotting import spot_files
from dist_train.tasks.recognizer import DETECTORS_FILE
from dist_train.tasks.spotting import SPOTTER_FILE

FILE, COLUMN = "MLmodel", "path"


def describe_for_mlflow(model: Path) -> None:
    """It names a loader, so nothing is pickled."""
    if model.is_dir() and not (model / FILE).exists():
        flavors = {
            "python_function": {"loader_module": "dist_train", "python_version": python_version()}
        }
        described = {"flavors": flavors, "metadata": {"dist_train": __version__}}
        write_text(model / FILE, json.dumps(described, indent=2) + "\n")  # JSON is YAML too


class Predictor:
    def __init__(self, model: Path) -> None:
        self._model = model

    def predict(self, model_input: Any, params: object = None) -> Any:
        """From a list of paths, or a table with the column `path`: a table with a row for each."""
        import pandas

        if isinstance(model_input, pandas.DataFrame | dict):
            if COLUMN not in model_input:
                raise UserError(f"the input needs the column '{COLUMN}', with the audio files")
            model_input = model_input[COLUMN]
        alone = isinstance(model_input, str | Path)
        paths = [Path(each) for each in ([model_input] if alone else model_input)]
        folders = defaultdict(list)  # an id is a stem, so it is unique only in its folder
        found: dict[tuple[Path, str], Json] = {}
        for path in dict.fromkeys(paths):
            folders[path.parent].append(path)
        for folder, own in folders.items():
            found |= {(folder, each["id"]): each for each in map(json.loads, self._lines(own))}
        return pandas.DataFrame([found[path.parent, path.stem] for path in paths])

    def _lines(self, audio: Sequence[Path]) -> Iterator[str]:
        if (self._model / SPOTTER_FILE).is_file():
            return spot_files(self._model, audio, False, [], None, None, as_json=True)
        if (self._model / DETECTORS_FILE).is_file():
            return detect_files(self._model, audio, False, [], 0.0, as_json=True)
        return decode_files(self._model, audio, False, "json", None)
