"""Comparing finished stages: which can be paired, against what, and how sure the difference is."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError, suggestion
from dist_train.common.storage import Json
from dist_train.experiments.finished import SCORES, Stage, averaged, read_stages
from dist_train.experiments.names import FALSE_ALARMS, SPEAKERS, shown, size_key
from dist_train.scoring.bootstrap import (
    CONFIDENCE,
    SEED,
    Bootstrap,
    Estimate,
    resample,
    resample_counts,
)

log = logging.getLogger(__name__)

REPORT_VERSION = 1
FEWEST_UNITS = 5


@dataclass(frozen=True)
class Contrast:
    other: Stage
    cut: Estimate | None  # None if the other makes no errors
    p_value: float


@dataclass(frozen=True)
class Row:
    stage: Stage
    error: Estimate
    against_baseline: Contrast | None  # None for the baseline
    against_start: Contrast | None  # None unless the start is in the same table


@dataclass(frozen=True)
class Comparison:
    """One table: stages that were scored on the same references."""

    role: str
    baseline: Stage
    rows: list[Row]
    unit: str
    resamples: int

    @property
    def metric(self) -> str:
        return self.baseline.metric

    @property
    def error_name(self) -> str:
        if self.metric == FALSE_ALARMS:
            return "false alarms"
        return f"100 − {shown(self.metric)}" if self.metric in SCORES else shown(self.metric)

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "labels": sum(len(labels) for _, labels in self.baseline.references),
            "utterances": len(self.baseline.references),
            "speakers": len(set(self.baseline.speakers)),
        }


def compare_folders(
    folders: Sequence[Path],
    baselines: Sequence[str],
    role: str,
    unit: str,
    resamples: int,
    detectors_by: str = "f",
    average: bool = False,
    recall: float | None = None,
) -> list[Comparison]:
    """`folders` are runs or stages, `role` is dev or test, and `unit` is speaker or utterance."""
    stages = read_stages(folders, role, detectors_by, recall)
    stages = averaged(stages) if average else stages
    known = [stage.label for stage in stages]
    for label in baselines:
        if label not in known:
            raise UserError(f"--baseline: no row is labelled '{label}'; {suggestion(label, known)}")
    groups: dict[object, list[Stage]] = {}
    for stage in stages:
        groups.setdefault(stage.scored_on, []).append(stage)
    return [
        _compare(group, _baseline(group, baselines), role, unit, resamples)
        for group in groups.values()
    ]


def _baseline(group: list[Stage], asked: Sequence[str]) -> int:
    named = [index for index, stage in enumerate(group) if stage.label in asked]
    if len(named) > 1:
        labels = " and ".join(f"'{group[index].label}'" for index in named)
        raise UserError(f"--baseline: {labels} are in one table, which takes one baseline")
    if named:
        return named[0]
    ml = [index for index, stage in enumerate(group) if not stage.entry.discriminative]
    starts = (_start(stage, group) for stage in group if stage.entry.discriminative)
    if (start := next(starts, None)) is not None and start in ml:
        return start
    return ml[-1] if ml else 0


def _start(stage: Stage, group: list[Stage]) -> int | None:
    """Only a stage of the same run can be the start, whatever another run calls its stages."""
    folders = [each.folder for each in group]
    start = stage.folder.parent / stage.entry.start if stage.entry.start else None
    return folders.index(start) if start and start in folders else None


def _compare(group: list[Stage], baseline: int, role: str, unit: str, resamples: int) -> Comparison:
    unit = _usable_unit(group, role, unit)
    bootstrap = _resample(group, unit, resamples)

    def contrast(index: int, other: int | None) -> Contrast | None:
        if other is None or other == index:
            return None
        cut, p_value = bootstrap.relative_cut(index, other), bootstrap.p_value(index, other)
        return Contrast(group[other], cut, p_value)

    rows = [
        Row(
            stage, bootstrap.error_rate(i), contrast(i, baseline), contrast(i, _start(stage, group))
        )
        for i, stage in enumerate(group)
    ]
    return Comparison(role, group[baseline], rows, unit, resamples)


def _usable_unit(group: list[Stage], role: str, unit: str) -> str:
    first = group[0]
    place, speakers = f"the {role} set of {first.label}", len(set(first.speakers))
    if len(first.references) < FEWEST_UNITS:
        log.warning("%s has under %d utterances: trust no interval or p", place, FEWEST_UNITS)
    if unit != "speaker":
        return unit
    for stage in group:
        if stage.speakers != first.speakers:
            raise UserError(
                f"{stage.folder / f'{role}.{SPEAKERS}'}: gives other speakers than "
                f"{first.folder / f'{role}.{SPEAKERS}'}; use --by utterance"
            )
    if speakers < FEWEST_UNITS:
        log.warning("%s has under %d speakers: resampling utterances", place, FEWEST_UNITS)
        return "utterance"
    return unit


def _resample(group: list[Stage], unit: str, resamples: int) -> Bootstrap:
    first = group[0]
    counts = np.stack([stage.counts for stage in group], axis=1)  # [utterances, systems, ...]
    lengths = np.array([len(labels) for _, labels in first.references], np.float64)
    if unit == "speaker":
        speakers, owner = np.unique(first.speakers, return_inverse=True)
        totals = np.zeros((len(speakers), *counts.shape[1:]))
        np.add.at(totals, owner, counts)
        counts, lengths = totals, np.bincount(owner, lengths).astype(np.float64)
    if first.metric not in SCORES:
        return resample(counts, lengths, resamples)

    def shortfalls(totals: Floats) -> Floats:
        scores = SCORES[first.metric].weighted(totals.reshape(-1, *counts.shape[1:]))
        return np.column_stack((1 - scores, np.ones(len(totals))))

    return resample_counts(counts.reshape(len(counts), -1), shortfalls, resamples)


def as_json(comparisons: Sequence[Comparison]) -> Json:
    tables = [
        {
            "set": each.role,
            "metric": each.metric,
            "recall": each.baseline.recall,
            "baseline": each.baseline.label,
            **each.sizes,
            "by": each.unit,
            "resamples": each.resamples,
            "rows": [_row_json(row) for row in each.rows],
        }
        for each in comparisons
    ]
    return {"version": REPORT_VERSION, "confidence": CONFIDENCE, "seed": SEED, "tables": tables}


def _row_json(row: Row) -> Json:
    entry = row.stage.entry
    return {
        "label": row.stage.label,
        "criterion": entry.criterion,
        "optimizer": entry.optimizer,
        size_key(row.stage.metric): round(entry.size),
        "train_error": row.stage.train_error,
        "error": _estimate_json(row.error),
        "runs": len(row.stage.runs) or 1,
        "deviation": row.stage.deviation,
        "against_baseline": _contrast_json(row.against_baseline),
        "against_start": _contrast_json(row.against_start),
    }


def _contrast_json(contrast: Contrast | None) -> Json | None:
    if contrast is None:
        return None
    cut = _estimate_json(contrast.cut) if contrast.cut else None
    return {"label": contrast.other.label, "cut": cut, "p_value": contrast.p_value}


def _estimate_json(estimate: Estimate) -> Json:
    """JSON has no infinity, so an open end is null."""
    return {key: x if math.isfinite(x) else None for key, x in estimate._asdict().items()}
