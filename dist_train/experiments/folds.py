"""Pooling the folds of a cross-validated job into one result."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from dist_train.common.errors import UserError
from dist_train.common.storage import Json, reading, write_json, write_text
from dist_train.corpus.settings import ROLES
from dist_train.experiments import names, spots
from dist_train.experiments.iterating import merged_entries
from dist_train.experiments.job import Job, Stage
from dist_train.experiments.job_base import BaseJob
from dist_train.experiments.outcomes import Outcomes, summed, with_scores
from dist_train.experiments.spots import Spots
from dist_train.scoring.word_errors import WordErrors

log = logging.getLogger(__name__)


def fold_folder(out: Path, fold: int) -> Path:
    return out / names.FOLDS / str(fold + 1)


def fold_label(fold: int) -> str:
    return f"fold {fold + 1}"


def pool_stage(out: Path, job: BaseJob[Any], name: str, entries: Sequence[Json]) -> Json:
    """Counts are summed, curves averaged, and the test transcripts joined in `out / name`."""
    pooled = merged_entries(entries)
    if entries[0]["test"] is None:
        pooled |= dict.fromkeys(ROLES)
    else:
        pooled = _with_pooled_scores(pooled, out, job, name, entries)
    if samples := [entry["train_sample"] for entry in entries if "train_sample" in entry]:
        pooled["train_sample"] = {key: sum(each[key] for each in samples) for key in samples[0]}
    pooled["folds"] = list(entries)
    write_json(out / name / names.RESULT_FILE, names.RESULT_VERSION, pooled)
    return pooled


def _with_pooled_scores(
    pooled: Json, out: Path, job: BaseJob[Any], name: str, entries: Sequence[Json]
) -> Json:
    stage = job.stages[name]
    folders = [fold_folder(out, fold) / name for fold in range(len(entries))]
    one_string = () if stage.per_detector else (names.HYPOTHESES,)
    for ending in (names.REFERENCES, names.SPEAKERS, *one_string):
        texts = []
        for folder in folders:
            with reading(path := folder / f"test.{ending}"):
                texts.append(path.read_text(encoding="utf-8"))
        write_text(out / name / f"test.{ending}", "".join(texts))

    if isinstance(job, Job) and job.spotting and stage.spots:
        found = {role: spots.pooled([Spots.load(f, role) for f in folders]) for role in ROLES}
        found["test"].save(out / name, "test")
        pooled |= spots.spotting_entry(found, job.spotting.twv_beta)
    for role in () if stage.per_detector or "keywords" in pooled else ROLES:
        counts = (sum(entry[role][field.name] for entry in entries) for field in fields(WordErrors))
        rate = next(key for key in names.RATES if key in entries[0][role])
        pooled[role] = WordErrors(*counts).metrics(rate)
        for key in (key for key in entries[0][role] if key not in pooled[role]):  # more counts
            if isinstance(entries[0][role][key], int):
                pooled[role][key] = sum(entry[role][key] for entry in entries)
    if isinstance(stage, Stage) and "classes" in entries[0]:
        common = _common_classes(name, entries)
        by_role = {
            role: summed([Outcomes.load(each, role).only(common) for each in folders])
            for role in ROLES
        }
        by_role["test"].save(out / name, "test")
        classes = {each: {"phones": entries[0]["classes"][each]["phones"]} for each in common}
        pooled = with_scores(pooled | {"classes": classes}, by_role, stage.metric)
    return pooled


def _common_classes(stage: str, entries: Sequence[Json]) -> list[str]:
    """A class that some fold lacks would be scored on only a part of the speakers."""
    folds = Counter(name for entry in entries for name in entry["classes"])
    common = [name for name, count in folds.items() if count == len(entries)]
    if not common:
        raise UserError("no class has a detector in every fold; lower detection.min_examples")
    if rest := [name for name in folds if name not in common]:
        log.warning("%s: not pooled, as some folds have no detector: %s", stage, " ".join(rest))
    return common
