"""Loading the results of finished stages from the folders of runs."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from pydantic import ValidationError

from dist_train.common import names
from dist_train.common.arrays import grouped
from dist_train.common.errors import UserError
from dist_train.common.storage import read_json, reading
from dist_train.results.errors import StageErrors
from dist_train.results.result import Result

log = logging.getLogger(__name__)

# Each type of result, and how its errors are counted. The first that claims a result reads it.
Kinds: TypeAlias = Mapping[type[Result], type[StageErrors]]


def read_stages(
    folders: Sequence[Path], split: str, asked: str, recall: float | None, kinds: Kinds
) -> list[StageErrors]:
    results: dict[Path, Result] = {}  # a stage that is named twice makes one row
    for folder in folders:
        results |= _read_results(folder, kinds)
    if not any(each.scores for each in results.values()):
        raise UserError("nothing to compare: every stage has score = false")
    prefixes, stages = _prefixes(folder.parent for folder in results), []
    for folder, result in results.items():
        label, kind = prefixes[folder.parent] + folder.name, kinds[type(result)]
        if not result.scores:
            log.warning("%s is left out: it has score = false", label)
        elif metric := kind.compared_by(result, asked):
            stages.append(kind.read(label, folder, result, metric, split))
        else:
            cause = "each of its detectors has a phone string of its own"
            log.warning("%s is left out: %s", label, cause)
    if not stages:
        raise UserError("--metric per: no stage has one phone string to score")
    return [a.among([b for b in stages if b.scored_on == a.scored_on], recall) for a in stages]


def averaged(stages: Sequence[StageErrors]) -> list[StageErrors]:
    """Merge the stages of each name, as from runs with several seeds, by averaging their counts."""
    means = []
    for name, runs in grouped(stages, lambda stage: stage.folder.name).items():
        first = runs[0]
        for other in runs:
            if other.scored_on != first.scored_on:
                raise UserError(f"--average: {other.label} has other references than {first.label}")
        counts = np.mean([each.counts for each in runs], axis=0)
        means.append(replace(first, label=name, counts=counts, runs=tuple(runs)))
    return means


def _prefixes(parents: Iterable[Path]) -> dict[Path, str]:
    """Label each run with the shortest ending of its path that tells the runs apart."""
    runs = set(parents)
    if len(runs) == 1:
        return dict.fromkeys(runs, "")
    depth = 1
    while len({run.parts[-depth:] for run in runs}) < len(runs):
        depth += 1
    return {run: f"{Path(*run.parts[-depth:]).as_posix()}/" for run in runs}


def _read_results(folder: Path, kinds: Kinds) -> dict[Path, Result]:
    if not folder.is_dir():
        raise UserError(f"{folder}: {'is not a folder' if folder.exists() else 'no such folder'}")
    if (path := folder / names.RESULT_FILE).exists():
        return {folder.resolve(): _parsed(read_json(path, names.RESULT_VERSION), path, kinds)}
    if not (path := folder / names.RESULTS_FILE).exists():
        raise UserError(
            f"{folder}: has neither {names.RESULTS_FILE} nor {names.RESULT_FILE}; "
            "it is not a run or a stage, or it has not finished"
        )
    with reading(path):
        stages = dict(read_json(path, names.RESULT_VERSION)["stages"].items())
    if not stages:
        raise UserError(f"{path}: has no finished stage")
    if unfinished := [name for name in _planned_stages(folder) if name not in stages]:
        raise UserError(
            f"{path}: the run has not finished {', '.join(unfinished)}; "
            "resume it, or name the folders of its finished stages"
        )
    return {
        folder.resolve() / name: _parsed(content, f"{path}: stage {name}", kinds)
        for name, content in stages.items()
    }


def _planned_stages(run: Path) -> list[str]:
    """List the job's stages. results.json grows stage by stage, so it cannot show what is left."""
    if not (path := run / names.JOB_FILE).exists():
        return []
    with reading(path):
        return list(read_json(path, names.VERSION)["settings"]["stages"])


def _parsed(stored: object, place: Path | str, kinds: Kinds) -> Result:
    kind = next((k for k in kinds if isinstance(stored, dict) and k.claims(stored)), Result)
    try:
        result = kind.model_validate(stored)
    except ValidationError as error:
        faults = (": ".join([*map(str, each["loc"]), each["msg"]]) for each in error.errors())
        raise UserError(f"{place}: is damaged ({'; '.join(faults)})") from None
    is_unscored = "train" in result.model_fields_set and not result.scores
    if not (is_unscored or (result.train and kinds[kind].compared_by(result, "f"))):
        raise UserError(f"{place}: has no error rate to compare")
    return result
