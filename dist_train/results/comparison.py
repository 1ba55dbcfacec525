"""Comparing finished stages: which can be paired, against what, and how sure the difference is."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dist_train.common.arrays import grouped
from dist_train.common.errors import UserError, suggestion
from dist_train.common.names import SPEAKERS
from dist_train.common.storage import Json
from dist_train.results.errors import StageErrors
from dist_train.scoring.bootstrap import CONFIDENCE, SEED, Bootstrap, Estimate

log = logging.getLogger(__name__)

REPORT_VERSION = 1
FEWEST_UNITS = 5


@dataclass(frozen=True)
class Contrast:
    other: StageErrors
    reduction: Estimate | None  # None if the other makes no errors
    p_value: float


@dataclass(frozen=True)
class ComparisonRow:
    stage: StageErrors
    error: Estimate
    against_baseline: Contrast | None  # None for the baseline
    against_start: Contrast | None  # None unless the start is in the same table


@dataclass(frozen=True)
class Comparison:
    """One table: stages that were scored on the same references."""

    split: str
    baseline: StageErrors
    rows: list[ComparisonRow]
    unit: str
    resamples: int
    settings: Json = field(default_factory=dict)  # the job keys by which its runs were grouped

    @property
    def metric(self) -> str:
        return self.baseline.metric

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "labels": sum(map(len, self.baseline.references.values())),
            "utterances": len(self.baseline.references),
            "speakers": len(set(self.baseline.speakers)),
        }


def compare_stages(
    stages: Sequence[StageErrors], baselines: Sequence[str], split: str, unit: str, resamples: int
) -> list[Comparison]:
    """Make a table for each set of references. `unit` is "speaker" or "utterance"."""
    known = [stage.label for stage in stages]
    for label in baselines:
        if label not in known:
            raise UserError(f"--baseline: no row is labelled '{label}'; {suggestion(label, known)}")
    groups = grouped(stages, lambda stage: stage.scored_on).values()
    return [_compare(each, _baseline(each, baselines), split, unit, resamples) for each in groups]


def _baseline(group: list[StageErrors], asked: Sequence[str]) -> int:
    named = [index for index, stage in enumerate(group) if stage.label in asked]
    if len(named) > 1:
        labels = " and ".join(f"'{group[index].label}'" for index in named)
        raise UserError(f"--baseline: {labels} are in one table, which takes one baseline")
    if named:
        return named[0]
    ml = [index for index, stage in enumerate(group) if not stage.result.discriminative]
    starts = (_start(stage, group) for stage in group if stage.result.discriminative)
    if (start := next(starts, None)) is not None and start in ml:
        return start
    return ml[-1] if ml else 0


def _start(stage: StageErrors, group: list[StageErrors]) -> int | None:
    """Find the row of a stage's start. It must be of the same run, as runs share stage names."""
    folders = [each.folder for each in group]
    start = stage.folder.parent / stage.result.start if stage.result.start else None
    return folders.index(start) if start and start in folders else None


def _compare(
    group: list[StageErrors], baseline: int, split: str, unit: str, resamples: int
) -> Comparison:
    unit = _usable_unit(group, split, unit)
    bootstrap = _resample(group, unit, resamples)

    def contrast(index: int, other: int | None) -> Contrast | None:
        if other is None or other == index:
            return None
        reduction = bootstrap.relative_reduction(index, other)
        return Contrast(group[other], reduction, bootstrap.p_value(index, other))

    rows = []
    for i, stage in enumerate(group):
        to_baseline, to_start = contrast(i, baseline), contrast(i, _start(stage, group))
        rows.append(ComparisonRow(stage, bootstrap.error_rate(i), to_baseline, to_start))
    return Comparison(split, group[baseline], rows, unit, resamples)


def _usable_unit(group: list[StageErrors], split: str, unit: str) -> str:
    first = group[0]
    place, speakers = f"the {split} set of {first.label}", len(set(first.speakers))
    if len(first.references) < FEWEST_UNITS:
        log.warning("%s has under %d utterances: trust no interval or p", place, FEWEST_UNITS)
    if unit != "speaker":
        return unit
    for stage in group:
        if stage.speakers != first.speakers:
            raise UserError(
                f"{stage.folder / f'{split}.{SPEAKERS}'}: gives other speakers than "
                f"{first.folder / f'{split}.{SPEAKERS}'}; use --by utterance"
            )
    if speakers < FEWEST_UNITS:
        log.warning("%s has under %d speakers: resampling utterances", place, FEWEST_UNITS)
        return "utterance"
    return unit


def _resample(group: list[StageErrors], unit: str, resamples: int) -> Bootstrap:
    first = group[0]
    counts = np.stack([stage.counts for stage in group], axis=1)  # [utterances, systems, ...]
    lengths = np.array(list(map(len, first.references.values())), np.float64)
    if unit == "speaker":
        speakers, owner = np.unique(first.speakers, return_inverse=True)
        totals = np.zeros((len(speakers), *counts.shape[1:]))
        np.add.at(totals, owner, counts)
        counts, lengths = totals, np.bincount(owner, lengths).astype(np.float64)
    return first.resample(counts, lengths, resamples)


def as_json(comparisons: Sequence[Comparison]) -> Json:
    tables = [
        {
            **({"group": each.settings} if each.settings else {}),
            "set": each.split,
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


def _row_json(row: ComparisonRow) -> Json:
    result = row.stage.result
    return {
        "label": row.stage.label,
        "criterion": result.criterion,
        "optimizer": result.optimizer,
        result.size_key: result.size,
        **result.model_dump(include={"weights"}, exclude_unset=True),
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
    reduction = _estimate_json(contrast.reduction) if contrast.reduction else None
    return {"label": contrast.other.label, "cut": reduction, "p_value": contrast.p_value}


def _estimate_json(estimate: Estimate) -> Json:
    """Write an estimate as JSON. That has no infinity, so an open end is null."""
    return {key: x if math.isfinite(x) else None for key, x in estimate._asdict().items()}
