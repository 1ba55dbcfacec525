"""Sorting finished runs into groups, by the values that their jobs gave some keys."""

import json
from collections.abc import Sequence
from pathlib import Path

from dist_train.common import names
from dist_train.common.arrays import grouped
from dist_train.common.errors import UserError, suggestion
from dist_train.common.settings import flattened
from dist_train.common.storage import Json, read_json, reading


def by_settings(folders: Sequence[Path], keys: Sequence[str]) -> list[tuple[Json, list[Path]]]:
    """Each group's values and its folders, in the order given. Without keys there is one group."""
    values = {folder: _values(folder, keys) if keys else {} for folder in folders}
    groups = grouped(folders, lambda folder: json.dumps(values[folder])).values()
    return [(values[own[0]], own) for own in groups]


def described(settings: Json) -> str:
    return ", ".join(f"{key} = {value}" for key, value in settings.items())


def _values(folder: Path, keys: Sequence[str]) -> Json:
    run = folder.resolve().parent if (folder / names.RESULT_FILE).exists() else folder
    with reading(path := run / names.JOB_FILE):
        settings = flattened(read_json(path, names.VERSION)["settings"])
    for key in keys:
        if key not in settings:
            raise UserError(f"--group: {path} has no key '{key}'; {suggestion(key, settings)}")
    return {key: settings[key] for key in keys}
