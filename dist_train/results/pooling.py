"""Several results as one: those of a job's folds, or of a stage's detectors."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dist_train.common.storage import Json, reading, write_text
from dist_train.results.result import RATES, Curve, Metrics, Result
from dist_train.scoring.word_errors import WordErrors


class Folds(NamedTuple):
    """One stage in every fold of a job."""

    results: Sequence[Result]
    folders: Sequence[Path]
    pooled_folder: Path

    def join_files(self, *endings: str) -> None:
        """Concatenate the folds' files of the test set."""
        for name in (f"test.{ending}" for ending in endings):
            texts = []
            for folder in self.folders:
                with reading(folder / name):
                    texts.append((folder / name).read_text(encoding="utf-8"))
            write_text(self.pooled_folder / name, "".join(texts))

    def summed_errors(self) -> dict[str, Metrics]:
        """For each set, the sums of the folds' counts, and the error rate of those sums."""
        pooled = {}
        for split, first in self.results[0].scores.items():
            counts = [key for key, value in first.items() if isinstance(value, int)]
            folds = [each.scores[split] for each in self.results]
            sums = {key: sum(int(fold[key]) for fold in folds) for key in counts}
            errors = WordErrors(*(sums[each.name] for each in fields(WordErrors)))
            pooled[split] = errors.metrics(next(key for key in RATES if key in first)) | sums
        return pooled


def merged(results: Sequence[Result], weights: Sequence[float] | None = None) -> Json:
    """Merge the stored keys that describe training. Curves become weighted means."""

    def mean(curves: list[Curve]) -> Curve:
        means = np.average(np.array(curves, float), axis=0, weights=weights)  # None becomes NaN
        return [None if np.isnan(each) else float(each) for each in means]

    first, stored = results[0], [each.stored() for each in results]
    averaged = ("best_iteration", first.size_key, "states", *stored[0].keys() & {"weights"})
    tuned = {key: float(np.mean([each.tuned[key] for each in results])) for key in first.tuned}
    return {
        **{key: stored[0][key] for key in ("criterion", "optimizer", "start", "metric")},
        **{key: round(np.mean([each[key] for each in stored])) for key in averaged},
        **{key: sum(each[key] for each in stored) for key in ("seconds", "skipped")},
        "tuned": tuned,
        "objective": mean([each.objective for each in results]),
        "curves": {key: mean([each.curves[key] for each in results]) for key in first.curves},
    }


def mean_on_dev(results: Sequence[Result]) -> Result:
    """One result for the folds of a sweep's trial, which share their dev set and have no other."""
    if len(results) == 1:
        return results[0]
    stored, devs = merged(results), [each.dev for each in results if each.dev]
    stored["size"] = stored.pop(results[0].size_key)
    if devs:
        stored["dev"] = {key: float(np.mean([each[key] for each in devs])) for key in devs[0]}
    return results[0].model_copy(update=stored)
