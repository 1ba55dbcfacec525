"""What running a stage takes for any kind of model: once, in view, and into MLflow."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Generic, TypeVar

from dist_train.cluster.pool import Pool
from dist_train.common.storage import Json, read_json, write_json
from dist_train.corpus.settings import ROLES
from dist_train.experiments import names
from dist_train.experiments.iterating import curve_points, training_entry
from dist_train.experiments.job_base import BaseJob
from dist_train.experiments.progress import Report, Watch, dev_note
from dist_train.experiments.tracking import Run
from dist_train.inference.pyfunc import describe_for_mlflow
from dist_train.training.checkpoint import Checkpoint

OwnJob = TypeVar("OwnJob", bound=BaseJob[Any])


class BaseRunner(ABC, Generic[OwnJob]):
    def __init__(self, job: OwnJob, pool: Pool, out: Path, report: Report) -> None:
        self._job, self._pool, self._out, self._report = job, pool, out, report

    def run(self, name: str, watch: Watch) -> Json:
        """The stage's entry in results.json. A stage that has finished is not run again."""
        path = self._out / name / names.RESULT_FILE
        if not path.exists():
            self._show(name, 0, "")  # so that its first passes are shown under its name
            write_json(path, names.RESULT_VERSION, self._train_and_score(name, watch))
        result = read_json(path, names.RESULT_VERSION)
        detectors = len(result["classes"]) if self._job.stages[name].per_detector else 0
        steps = detectors + 1 if detectors else len(result["objective"]) + 1
        self._report(name, steps, steps, dev_note(result))
        return result

    @abstractmethod
    def _train_and_score(self, name: str, watch: Watch) -> Json: ...

    def _show_iteration(self, name: str, state: Checkpoint[Any], metric: str, watch: Watch) -> None:
        watch(curve_points(training_entry(self._job, name, state, metric)))
        last = state.history[-1]
        dev = f", {dev_note({'metric': metric, 'dev': last.dev.metrics})}" if last.dev else ""
        self._show(name, len(state.history), f"objective {last.objective:.4g}{dev}")

    def _show(self, name: str, done: int, note: str) -> None:
        """The steps of a stage are its iterations, from 0, and the final decoding."""
        self._report(name, done, self._job.stages[name].iterations + 2, note)


def log_result(tracked: Run, result: Json, folder: Path) -> None:
    metric, sets = result["metric"], {role: result[role] for role in ROLES if result.get(role)}
    tracked.log_curves(curve_points(result))
    final = {f"final_{role}_{k}": v for role, own in sets.items() for k, v in own.items()}
    final |= {f"final_{r}_error": names.as_error(metric, own[metric]) for r, own in sets.items()}
    scalars = {key: result[key] for key in ("best_iteration", "seconds", "skipped", "states")}
    tracked.log_metrics(final | scalars | result["tuned"])
    tracked.log_tags({"metric": metric})
    if "test" in result:  # a trial's model is of no use until it wins
        describe_for_mlflow(folder / names.MODEL_FOLDER)
        files = [folder / name for name in (names.MODEL_FOLDER, names.SKIPS_FILE, *names.REPORTS)]
        tracked.log_files([*files, *folder.glob("test.*")])
