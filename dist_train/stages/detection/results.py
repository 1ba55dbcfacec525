"""A detection stage's result: what it shows, how it is compared, and how folds are pooled."""

import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import ClassVar, cast

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.common.storage import Json
from dist_train.corpus.settings import SPLITS
from dist_train.results.errors import StageErrors
from dist_train.results.pooling import Folds
from dist_train.results.result import Result
from dist_train.scoring.bootstrap import Bootstrap, resample_counts
from dist_train.tasks.detection.metrics import REPORTED, Metric
from dist_train.tasks.detection.outcomes import OUTCOMES_FILE, Outcomes, summed, with_scores
from dist_train.tasks.detection.reports import REPORTS, plot_precision, write_class_table

log = logging.getLogger(__name__)

SCORES: dict[str, Metric] = {metric.name: metric for metric in REPORTED}


class DetectionResult(Result):
    reports: ClassVar[tuple[str, ...]] = REPORTS
    note: ClassVar[str] = (
        "F-score, class Accuracy, Precision and Recall are weighted by each class's examples; "
        f"a stage's {REPORTS[0]} has them class by class."
    )

    classes: dict[str, Json] = Field({})  # of each: its phones, its scores, and any OWN_KEYS

    @classmethod
    def claims(cls, stored: Json) -> bool:
        return "classes" in stored

    def columns(self, mixed: bool) -> dict[str, str]:
        keys = [("dev", "f"), ("dev", "accuracy"), *(("test", metric) for metric in SCORES)]
        scores = self.scores
        return {f"{split} {key[0].upper()}": f"{scores[split][key]:.2f}" for split, key in keys}

    def write_reports(self, folder: Path, start: Result | None) -> None:
        if self.classes:
            before = start.classes if isinstance(start, DetectionResult) else {}
            write_class_table(folder, self.classes, self.scores)
            plot_precision(folder, before, self.classes, self.start)


class DetectionErrors(StageErrors):
    """A detection stage's counts: [utterances, classes, outcomes], or else its phone errors."""

    @classmethod
    def compared_by(cls, result: Result, asked: str) -> str | None:
        return asked if asked in (result.train or ()) else None

    @classmethod
    def read(cls, label: str, folder: Path, result: Result, metric: str, split: str) -> StageErrors:
        if metric not in SCORES:
            return StageErrors.read(label, folder, result, metric, split)
        stage = super().read(label, folder, result, metric, split)
        outcomes = Outcomes.load(folder, split)
        stage.require_utterances(outcomes.utterances, folder / f"{split}.{OUTCOMES_FILE}")
        classes = sorted(outcomes.classes)
        return replace(stage, counts=outcomes.only(classes).counts, classes=tuple(classes))

    @property
    def error(self) -> float:
        return 100 - 100 * float(SCORES[self.metric].weighted(self.counts.sum(axis=0)))

    def resample(self, counts: Floats, lengths: Floats, resamples: int) -> Bootstrap:
        def shortfalls(totals: Floats) -> Floats:
            scores = SCORES[self.metric].weighted(totals.reshape(-1, *counts.shape[1:]))
            return np.column_stack((1 - scores, np.ones(len(totals))))

        return resample_counts(counts.reshape(len(counts), -1), shortfalls, resamples)


def pooled_classes(name: str, folds: Folds, errors: Json, metric: Metric) -> Json:
    """Pool the scores of the classes that every fold has. Others cover only some speakers."""
    each = [cast(DetectionResult, result).classes for result in folds.results]
    counts = Counter(key for classes in each for key in classes)
    common = [key for key, count in counts.items() if count == len(each)]
    if not common:
        raise UserError("no class has a detector in every fold; lower detection.min_examples")
    if rest := [key for key in counts if key not in common]:
        log.warning("%s: not pooled, as some folds have no detector: %s", name, " ".join(rest))
    by_split = {
        s: summed([Outcomes.load(f, s).only(common) for f in folds.folders]) for s in SPLITS
    }
    by_split["test"].save(folds.pooled_folder, "test")
    classes = {key: {"phones": each[0][key]["phones"]} for key in common}
    return with_scores(errors, classes, by_split, metric)
