"""Taking one model through the training loop, with a checkpoint after each iteration."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dist_train.common.errors import UserError
from dist_train.common.storage import Json
from dist_train.experiments import names
from dist_train.experiments.dataset import record_skips
from dist_train.experiments.job import Job
from dist_train.models.statistics import Statistics
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.loop import Trainer

log = logging.getLogger(__name__)


def iterate(
    job: Job, name: str, trainer: Trainer, state: Checkpoint, utterances: int, folder: Path
) -> Iterator[Statistics]:
    for statistics in trainer.iterate(state, job.stages[name].iterations):
        record_skips(state.skips, utterances, job.corpus, folder)
        if not state.model.is_finite():
            raise UserError(
                f"stage {name} diverged at iteration {len(state.history)}; "
                "its last checkpoint is whole, but the optimiser needs smaller steps"
            )
        state.save(folder / names.CHECKPOINT_FILE)
        yield statistics
    if state.skips:
        log.warning(
            "%d utterances failed to align; see %s", len(state.skips), folder / names.SKIPS_FILE
        )


def training_entry(job: Job, name: str, state: Checkpoint, metric: str) -> Json:
    """The part of a stage's entry in results.json that its checkpoint holds."""
    stage, history = job.stages[name], state.history
    return {
        "criterion": stage.criterion.name,
        "optimizer": stage.optimizer.name,
        "start": stage.start,
        "metric": metric,
        "best_iteration": state.best_iteration,
        "seconds": sum(record.seconds for record in history),
        "gaussians": state.best.num_gaussians,
        "states": state.best.num_states,
        "skipped": len(state.skips),
        "tuned": history[state.best_iteration].dev.tuned,
        "objective": [record.objective for record in history],
        "curves": {
            f"dev_{metric}": [record.dev.metrics[metric] for record in history],
            "gaussians": [record.gaussians for record in history],
            "iteration_seconds": [record.seconds for record in history],
        },
    }


def merged_entries(entries: Sequence[Json], weights: Sequence[float] | None = None) -> Json:
    """Several training entries as one: of folds, or of detectors. Curves are weighted means."""

    def mean(values: list[list[float]]) -> list[float]:
        return np.average(values, axis=0, weights=weights).tolist()

    first = entries[0]
    return {
        **{key: first[key] for key in ("criterion", "optimizer", "start", "metric")},
        **{
            key: round(np.mean([each[key] for each in entries]))
            for key in ("best_iteration", "gaussians", "states")
        },
        **{key: sum(each[key] for each in entries) for key in ("seconds", "skipped")},
        "tuned": {
            key: float(np.mean([each["tuned"][key] for each in entries])) for key in first["tuned"]
        },
        "objective": mean([each["objective"] for each in entries]),
        "curves": {key: mean([each["curves"][key] for each in entries]) for key in first["curves"]},
    }


def curve_points(entry: Json) -> list[dict[str, float]]:
    curves = {"objective": entry["objective"], **entry["curves"]}
    return [dict(zip(curves, point, strict=True)) for point in zip(*curves.values(), strict=True)]
