"""Taking one model through the training loop, with a checkpoint after each iteration."""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dist_train.common.errors import UserError
from dist_train.common.storage import Json
from dist_train.experiments import names
from dist_train.experiments.job_base import BaseJob
from dist_train.experiments.skips import record_skips
from dist_train.training.checkpoint import Checkpoint, Model
from dist_train.training.loop import Seen, Trainer

log = logging.getLogger(__name__)


def iterate(
    job: BaseJob[Any],
    name: str,
    trainer: Trainer[Model, Seen],
    state: Checkpoint[Model],
    utterances: int,
    folder: Path,
    keep_best: Callable[[], None],
) -> Iterator[Seen]:
    """If the model diverges, `keep_best` writes the best one so far into the folder."""
    for seen in trainer.iterate(state, job.stages[name].iterations):
        record_skips(state.skips, utterances, job.corpus, folder)
        if state.model.has_diverged():
            keep_best()
            kept = "best" if state.history[state.best_iteration].dev else "last sound"
            raise UserError(
                f"stage {name} diverged at iteration {len(state.history)}, so the optimiser needs "
                f"smaller steps; its {kept} model, of iteration {state.best_iteration}, is in "
                f"{folder / names.MODEL_FOLDER}"
            )
        state.save(folder / names.CHECKPOINT_FILE)
        yield seen
    if state.skips:
        log.warning(
            "%d utterances failed to align; see %s", len(state.skips), folder / names.SKIPS_FILE
        )


def training_entry(job: BaseJob[Any], name: str, state: Checkpoint[Any], metric: str) -> Json:
    """The part of a stage's entry in results.json that its checkpoint holds."""
    stage, history = job.stages[name], state.history
    return {
        "criterion": stage.criterion.name,
        "optimizer": stage.optimizer.name,
        "start": stage.start,
        "metric": metric,
        "best_iteration": state.best_iteration,
        "seconds": sum(record.seconds for record in history),
        names.size_key(metric): state.best.size,
        "states": state.best.num_states,
        "skipped": len(state.skips),
        "tuned": state.tuned,
        "objective": [record.objective for record in history],
        "curves": {
            f"dev_{metric}": [each.dev.metrics[metric] if each.dev else None for each in history],
            names.size_key(metric): [record.size for record in history],
            "iteration_seconds": [record.seconds for record in history],
        },
    }


def merged_entries(entries: Sequence[Json], weights: Sequence[float] | None = None) -> Json:
    """Several training entries as one: of folds, or of detectors. Curves are weighted means."""

    def mean(curves: list[list[float | None]]) -> list[float | None]:
        means = np.average(np.array(curves, float), axis=0, weights=weights)  # None becomes NaN
        return [None if np.isnan(each) else float(each) for each in means]

    first = entries[0]
    return {
        **{key: first[key] for key in ("criterion", "optimizer", "start", "metric")},
        **{
            key: round(np.mean([each[key] for each in entries]))
            for key in ("best_iteration", names.size_key(first["metric"]), "states")
        },
        **{key: sum(each[key] for each in entries) for key in ("seconds", "skipped")},
        "tuned": {
            key: float(np.mean([each["tuned"][key] for each in entries])) for key in first["tuned"]
        },
        "objective": mean([each["objective"] for each in entries]),
        "curves": {key: mean([each["curves"][key] for each in entries]) for key in first["curves"]},
    }


def curve_points(entry: Json) -> list[dict[str, float]]:
    """The values of each iteration, without those that it lacks."""
    curves, metric = {"objective": entry["objective"], **entry["curves"]}, entry["metric"]
    scores = curves[f"dev_{metric}"]
    curves["dev_error"] = [None if x is None else names.as_error(metric, x) for x in scores]
    return [
        {key: value for key, value in zip(curves, point, strict=True) if value is not None}
        for point in zip(*curves.values(), strict=True)
    ]
