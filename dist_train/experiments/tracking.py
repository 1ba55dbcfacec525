"""MLflow: a run for each job, and under it a run for each stage."""

import importlib
import logging
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, Self

from dist_train import __version__
from dist_train.common.code_version import code_digest, git_commit
from dist_train.common.errors import UserError
from dist_train.common.storage import fingerprint

if TYPE_CHECKING:
    from mlflow import MlflowClient

log = logging.getLogger(__name__)

SQLITE = "sqlite:///"
KEY_TAG = "dist_train.key"
LONGEST_PARAMETER = 6000  # MLflow would cut it, with a warning
PATIENCE = 60.0  # seconds for one call, once the training is over
NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}
DEFAULT_ENVIRONMENT = {
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",  # MLflow's own default waits for minutes
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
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
    """A connection to MLflow. A thread makes the calls, so a slow server never holds up training.

    The first failure is a warning, and ends the tracking.
    """

    def __init__(self, experiment: str) -> None:
        self.uri, self._experiment, self._working = tracking_uri(), experiment, True
        os.environ.update(NO_TELEMETRY)
        for name, value in DEFAULT_ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        self._calls: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def start(self) -> None:
        """Connect before the first run needs it, so that the workers can start meanwhile."""
        if self._thread.ident is None:
            importlib.import_module("mlflow")  # here, as two threads importing at once can clash
            self._thread.start()
            self.later(lambda: self._connect(self._experiment))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Wait for as long as the calls make progress; after Ctrl-C, only briefly."""
        self._calls.put(None)
        patience = PATIENCE / 10 if kind is KeyboardInterrupt else PATIENCE
        while self._working and self._thread.is_alive():
            waiting = self._calls.qsize()
            self._thread.join(patience)
            if self._thread.is_alive() and self._calls.qsize() == waiting:
                self._give_up(f"no answer in {patience:g} s")

    def later(self, call: Callable[[], object]) -> None:
        self._calls.put(call)

    def _serve(self) -> None:
        while call := self._calls.get():
            try:
                if self._working:
                    call()
            except Exception as error:
                self._give_up(str(error).partition("\n")[0][:300])

    def _give_up(self, cause: str) -> None:
        if self._working:
            log.warning("MLflow failed, and training goes on without it: %s", cause)
        self._working = False

    def _connect(self, experiment: str) -> None:
        from mlflow import MlflowClient

        self.client: MlflowClient = MlflowClient(self.uri)
        if found := self.client.get_experiment_by_name(experiment):
            self.experiment_id = str(found.experiment_id)
            return
        artifacts = None
        if self.uri.startswith(SQLITE):  # beside the database, wherever the job is started
            database = Path(self.uri.removeprefix(SQLITE)).absolute()
            artifacts = database.with_name("mlartifacts").as_uri()
        self.experiment_id = str(self.client.create_experiment(experiment, artifacts))

    @contextmanager
    def run(
        self,
        key: str,
        name: str,
        settings: Mapping[str, Any],
        tags: Mapping[str, str],
        parent: "Run | None" = None,
    ) -> Iterator["Run"]:
        """Open the run with this key: a new one, or the one that an interrupted job left."""
        self.start()
        run, status = Run(self, key), "KILLED"
        run.open(name, settings, _code_tags() | dict(tags), parent)
        try:
            yield run
            status = "FINISHED"
        except Exception:
            status = "FAILED"
            raise
        finally:
            run.close(status)


def _code_tags() -> dict[str, str]:
    tags = {"dist_train.version": __version__, "dist_train.code": code_digest()}
    return tags | ({"mlflow.source.git.commit": commit} if (commit := git_commit()) else {})


class Run:
    """An MLflow run. Its methods only queue calls, and its state is the tracker's thread's."""

    def __init__(self, tracker: Tracker, key: str) -> None:
        self._tracker, self._key, self._id = tracker, key, ""
        self._steps = 0  # of the curves that MLflow already has
        self._finished = False  # by an earlier attempt, so there is nothing to add

    def _later(self, call: "Callable[[MlflowClient], object]") -> None:
        self._tracker.later(lambda: self._finished or call(self._tracker.client))

    def open(
        self, name: str, settings: Mapping[str, Any], tags: dict[str, str], parent: "Run | None"
    ) -> None:
        def call(client: "MlflowClient") -> None:
            from mlflow.entities import Param

            experiment = self._tracker.experiment_id
            if found := client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{self._key}'"):
                self._id, self._finished = found[0].info.run_id, found[0].info.status == "FINISHED"
                curve = client.get_metric_history(self._id, "objective")
                self._steps = max((point.step + 1 for point in curve), default=0)
            else:
                own = {KEY_TAG: self._key} | ({"mlflow.parentRunId": parent._id} if parent else {})
                self._id = client.create_run(experiment, tags=tags | own, run_name=name).info.run_id
            if not self._finished:
                client.update_run(self._id, "RUNNING")
            if not (found and found[0].data.params):
                params = [Param(_parameter_name(k), _parameter(v)) for k, v in settings.items()]
                client.log_batch(self._id, params=params)

        self._later(call)

    def reopen(self) -> None:
        """Go on logging, even if an earlier attempt finished."""
        self._tracker.later(lambda: setattr(self, "_finished", False))

    def log_curves(self, points: Sequence[Mapping[str, float]]) -> None:
        """Log the iterations that are new among `points`, which holds all of them so far."""
        now = time.time()

        def call(client: "MlflowClient") -> None:
            client.log_batch(self._id, _metrics(list(enumerate(points))[self._steps :], now))
            self._steps = len(points)

        self._later(call)

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        steps = [(0, metrics)]
        self._later(lambda client: client.log_batch(self._id, _metrics(steps, time.time())))

    def log_tags(self, tags: Mapping[str, str]) -> None:
        self._later(lambda client: [client.set_tag(self._id, *pair) for pair in tags.items()])

    def log_files(self, paths: Sequence[Path]) -> None:
        """Log files and folders as artifacts, passing over those that do not exist."""
        for path in filter(Path.exists, paths):
            self._later(partial(self._log_file, path))

    def _log_file(self, path: Path, client: "MlflowClient") -> None:
        client.log_artifact(self._id, str(path))
        if path.suffix == ".png":  # the UI's charts then show it beside the other runs'
            from mlflow import Image

            client.log_image(self._id, Image(str(path)), key=path.stem, step=0, synchronous=True)

    def close(self, status: str) -> None:
        now = int(1000 * time.time())
        self._later(lambda client: client.set_terminated(self._id, status, now))


def _metrics(steps: Sequence[tuple[int, Mapping[str, float]]], now: float) -> list[Any]:
    from mlflow.entities import Metric

    return [Metric(k, v, int(1000 * now), step) for step, each in steps for k, v in each.items()]


def _parameter(value: object) -> str:
    text = str(value)
    return text if len(text) <= LONGEST_PARAMETER else f"hash {fingerprint({'value': text})}"


def _parameter_name(key: str) -> str:
    """Escape what MLflow refuses in a key, as a class's name may be part of one."""
    return re.sub(r"[^\w.-]", lambda found: f"_{ord(found[0]):x}_", key)
