"""One MLflow run. It is found by its key, so logging it again adds only what it lacks."""

import re
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from dist_train.common.secrets import redacted, redacted_values
from dist_train.common.storage import fingerprint

if TYPE_CHECKING:
    from mlflow import MlflowClient

KEY_TAG, PARENT_TAG = "dist_train.key", "mlflow.parentRunId"
INCOMPLETE_TAG = "dist_train.incomplete"  # on a run that ended without all of its records
LONGEST_PARAMETER = 6000  # MLflow would cut it, with a warning

# Gives the file or folder to upload in place of a stored one, for as long as the upload lasts.
Stager: TypeAlias = Callable[[Path], AbstractContextManager[Path]]


class Session(NamedTuple):
    client: "MlflowClient"
    experiment: str  # its id


class Call(NamedTuple):
    """A call to MLflow, which may be made again after it has failed."""

    make: Callable[[Session], object]
    when_lost: Callable[[], object] = lambda: None
    uploads: bool = False


class Run:
    """An MLflow run. Its methods only queue calls, and its state is the tracker's thread's."""

    def __init__(
        self,
        queue: Callable[[Call], None],
        key: str,
        name: str,
        settings: Mapping[str, Any],
        tags: Mapping[str, str],
        parent: "Run | None",
    ) -> None:
        self._queue, self._key, self._name, self._parent = queue, key, redacted(name), parent
        self._settings, self._tags = dict(settings), redacted_values(dict(tags))
        self._id = self._experiment = ""
        self._steps = 0  # of the curves that MLflow already has
        self._known: Mapping[str, float] = {}  # the metrics of an earlier attempt
        self._whole = False  # by an earlier attempt, so there is nothing to add
        self._marked = self._lost = False  # as incomplete in MLflow; a call of this attempt
        self._status: str | None = None
        self.is_open = False
        self._later(lambda client: None)

    def _later(self, call: "Callable[[MlflowClient], object]", uploads: bool = False) -> None:
        def make(session: Session) -> None:
            self._open(session)
            if not self._whole:
                call(session.client)

        self._queue(Call(make, partial(setattr, self, "_lost", True), uploads))

    def _open(self, session: Session) -> None:
        """Find or create the run, unless that is done. A deleted experiment takes it along."""
        from mlflow.entities import Param

        client, experiment = session
        if experiment == self._experiment:
            return
        self._steps, self._known, self._whole, self._marked = 0, {}, False, False
        if found := client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{self._key}'"):
            self._id, self._known = found[0].info.run_id, found[0].data.metrics
            self._marked = INCOMPLETE_TAG in found[0].data.tags
            self._whole = found[0].info.status == "FINISHED" and not self._marked
            curve = client.get_metric_history(self._id, "objective")
            self._steps = max((point.step + 1 for point in curve), default=0)
            if not self._whole:
                client.update_run(self._id, "RUNNING")
        else:
            tags = self._tags | {KEY_TAG: self._key}
            if self._parent:
                self._parent._open(session)
                tags[PARENT_TAG] = self._parent._id
            self._id = client.create_run(experiment, tags=tags, run_name=self._name).info.run_id
        self.is_open, self._experiment = not self._whole, experiment
        params = {_parameter_name(k): _parameter(v) for k, v in self._settings.items()}
        new = [Param(k, v) for k, v in params.items() if not (found and k in found[0].data.params)]
        if new and not self._whole:
            lost, self._lost = self._lost, True  # the run is of use even if this fails
            client.log_batch(self._id, params=new)
            self._lost = lost

    def reopen(self) -> None:
        """Go on logging, even if an earlier attempt finished."""

        def make(session: Session) -> None:
            self._open(session)
            self._whole = False

        self._queue(Call(make))

    def log_curves(self, points: Sequence[Mapping[str, float]]) -> None:
        """Log the iterations that are new among `points`, which holds all of them so far."""
        now = time.time()

        def call(client: "MlflowClient") -> None:
            client.log_batch(self._id, _metrics(list(enumerate(points))[self._steps :], now))
            self._steps = max(self._steps, len(points))

        self._later(call)

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        now = time.time()

        def call(client: "MlflowClient") -> None:
            new = {key: value for key, value in metrics.items() if self._known.get(key) != value}
            client.log_batch(self._id, _metrics([(0, new)], now))

        self._later(call)

    def log_tags(self, tags: Mapping[str, str]) -> None:
        pairs = redacted_values(dict(tags)).items()
        self._later(lambda client: [client.set_tag(self._id, *pair) for pair in pairs])

    def log_files(self, paths: Sequence[Path], staged: Stager = nullcontext, step: int = 0) -> None:
        """Log the files and folders that exist as artifacts. A plot is shown once for a `step`."""
        for path in filter(Path.exists, paths):
            self._later(partial(self._log_file, path, staged, step), uploads=True)

    def _log_file(self, path: Path, staged: Stager, step: int, client: "MlflowClient") -> None:
        with staged(path) as source:
            client.log_artifact(self._id, str(source))
        if path.suffix != ".png":
            return
        from mlflow import Image

        # The UI's charts then show it beside the other runs'. Its small copy is written last.
        shown = (each.path for each in client.list_artifacts(self._id, "images"))
        if not any(
            re.fullmatch(rf"images/{path.stem}\Wstep\W{step}\W.*\.webp", each) for each in shown
        ):
            client.log_image(self._id, Image(str(path)), key=path.stem, step=step, synchronous=True)

    def close(self, status: str) -> None:
        """End the run. The first status that is given counts."""
        if self._status is None:
            self._status = status
            self._later(partial(self._end, int(1000 * time.time())))

    def abandon(self, session: Session) -> None:
        """End the run at once, without the calls that are still queued."""
        self._lost = True
        self._end(None, session.client)

    def _end(self, when: int | None, client: "MlflowClient") -> None:
        if self._lost:
            client.set_tag(self._id, INCOMPLETE_TAG, "true")
        elif self._marked:
            client.delete_tag(self._id, INCOMPLETE_TAG)
        self._marked = self._lost
        client.set_terminated(self._id, self._status or "KILLED", when)
        self.is_open = False


def end_abandoned(session: Session, key: str) -> None:
    """Mark as killed the running runs whose keys start with this one."""
    wanted = f"tags.`{KEY_TAG}` LIKE '{key}%' and attributes.status = 'RUNNING'"
    for run in session.client.search_runs([session.experiment], wanted):
        session.client.set_terminated(run.info.run_id, "KILLED")


def _metrics(steps: Sequence[tuple[int, Mapping[str, float]]], now: float) -> list[Any]:
    from mlflow.entities import Metric

    return [Metric(k, v, int(1000 * now), step) for step, each in steps for k, v in each.items()]


def _parameter(value: object) -> str:
    text = str(redacted_values(value))
    return text if len(text) <= LONGEST_PARAMETER else f"hash {fingerprint({'value': text})}"


def _parameter_name(key: str) -> str:
    """Escape what MLflow refuses in a key, as a class's name may be part of one."""
    return re.sub(r"[^\w.-]", lambda found: f"_{ord(found[0]):x}_", key)
