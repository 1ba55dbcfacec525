"""MLflow: a run for each job, and under it a run for each stage."""

import importlib
import logging
import os
import re
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dist_train.common.errors import UserError
from dist_train.common.storage import fingerprint

log = logging.getLogger(__name__)

SQLITE = "sqlite:///"
KEY_TAG = "dist_train.key"
LONGEST_PARAMETER = 6000  # MLflow would cut it, with a warning
NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}
DEFAULT_ENVIRONMENT = {
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",  # MLflow's own default waits for minutes
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"{SQLITE}{Path('mlflow.db').absolute()}"


def ui_command(port: int) -> tuple[list[str], dict[str, str]]:
    """The arguments and the environment that serve the MLflow UI on loopback."""
    uri = tracking_uri()
    if uri.startswith(("http://", "https://")):
        raise UserError("MLFLOW_TRACKING_URI names a server, which has its own UI at that address")
    if uri.startswith(SQLITE) and not Path(uri.removeprefix(SQLITE)).is_file():
        raise UserError(
            f"{uri.removeprefix(SQLITE)}: no such file; start the UI in the folder where jobs "
            "were run, or set MLFLOW_TRACKING_URI"
        )
    arguments = [sys.executable, "-m", "mlflow", "ui", "--backend-store-uri", uri]
    arguments += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    no_jobs = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}  # nine processes that we never use
    return arguments, {**no_jobs, **os.environ, **NO_TELEMETRY}


class Tracker:
    """The connection. Its first failure is a warning and ends tracking, never the training."""

    def __init__(self, experiment: str) -> None:
        self.uri = tracking_uri()
        self.working = True
        os.environ.update(NO_TELEMETRY)
        for name, value in DEFAULT_ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        # Only now that its telemetry is off; and here, as two threads importing at once can clash.
        importlib.import_module("mlflow")
        # Making a new database takes seconds, in which the workers can start.
        self._connecting = threading.Thread(target=self._connect, args=[experiment])
        self._connecting.start()

    def _connect(self, experiment: str) -> None:
        with self.guarded():
            from mlflow import MlflowClient

            self.client: MlflowClient = MlflowClient(self.uri)
            self.experiment_id = self._experiment(experiment)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.working = False
            cause = str(error).partition("\n")[0][:300]
            log.warning("MLflow failed, and training goes on without it: %s", cause)

    def _experiment(self, name: str) -> str:
        if found := self.client.get_experiment_by_name(name):
            return str(found.experiment_id)
        artifacts = None
        if self.uri.startswith(SQLITE):  # beside the database, wherever the job is started
            database = Path(self.uri.removeprefix(SQLITE)).absolute()
            artifacts = database.with_name("mlartifacts").as_uri()
        return str(self.client.create_experiment(name, artifacts))

    @contextmanager
    def run(
        self, key: str, name: str, settings: Mapping[str, Any], tags: Mapping[str, str]
    ) -> Iterator["Run"]:
        """The run with this key: a new one, or the one that an interrupted job left."""
        self._connecting.join()
        run = Run(self, key)
        run.open(name, settings, tags)
        status = "KILLED"
        try:
            yield run
            status = "FINISHED"
        except Exception:
            status = "FAILED"
            raise
        finally:
            run.close(status)


class Run:
    def __init__(self, tracker: Tracker, key: str) -> None:
        self._tracker, self.key = tracker, key
        self.id = ""
        self._steps = 0  # of the curves that MLflow already has
        self._finished = False  # by an earlier attempt, so there is nothing to add

    @property
    def _active(self) -> bool:
        return self._tracker.working and not self._finished

    def open(self, name: str, settings: Mapping[str, Any], tags: Mapping[str, str]) -> None:
        if not self._active:
            return
        with self._tracker.guarded():
            from mlflow.entities import Param

            client, experiment = self._tracker.client, self._tracker.experiment_id
            if found := client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{self.key}'"):
                self.id, self._finished = found[0].info.run_id, found[0].info.status == "FINISHED"
                curve = client.get_metric_history(self.id, "objective")
                self._steps = max((point.step + 1 for point in curve), default=0)
                if not self._finished:
                    client.update_run(self.id, "RUNNING")
            else:
                run = client.create_run(experiment, tags={**tags, KEY_TAG: self.key}, run_name=name)
                self.id = run.info.run_id
                params = [Param(_parameter_name(k), _parameter(v)) for k, v in settings.items()]
                client.log_batch(self.id, params=params)

    def log_curves(self, points: Sequence[Mapping[str, float]]) -> None:
        """Takes every iteration so far, and logs the ones that are new."""
        self._log(list(enumerate(points))[self._steps :])
        self._steps = len(points)

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        self._log([(0, metrics)])

    def _log(self, steps: Sequence[tuple[int, Mapping[str, float]]]) -> None:
        if self._active:
            with self._tracker.guarded():
                from mlflow.entities import Metric

                now = int(1000 * time.time())
                batch = [Metric(k, v, now, step) for step, each in steps for k, v in each.items()]
                self._tracker.client.log_batch(self.id, metrics=batch)

    def log_files(self, paths: Sequence[Path]) -> None:
        """Files and folders, of which those that do not exist are passed over."""
        if self._active:
            with self._tracker.guarded():
                for path in filter(Path.exists, paths):
                    self._tracker.client.log_artifact(self.id, str(path))

    def close(self, status: str) -> None:
        if self._active:
            with self._tracker.guarded():
                self._tracker.client.set_terminated(self.id, status)


def _parameter(value: object) -> str:
    text = str(value)
    return text if len(text) <= LONGEST_PARAMETER else f"hash {fingerprint({'value': text})}"


def _parameter_name(key: str) -> str:
    """A class's name is part of a key, and may hold what MLflow refuses in one."""
    return re.sub(r"[^\w.-]", lambda found: f"_{ord(found[0]):x}_", key)
