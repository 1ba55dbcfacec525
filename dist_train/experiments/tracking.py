"""The thread that talks to MLflow, so that a slow or dead server never holds up training."""

import importlib
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, Self

from dist_train.experiments import tracking_store
from dist_train.experiments.tracked_run import Call, Run, Session, end_abandoned
from dist_train.experiments.tracking_store import NO_TELEMETRY, tracking_uri

if TYPE_CHECKING:
    from mlflow import MlflowClient

__all__ = ["NO_TELEMETRY", "SQLITE", "Tracker", "tracking_uri"]

log = logging.getLogger(__name__)

SQLITE = "sqlite:///"
PATIENCE = 60.0  # seconds of silence from the server, once the training is over
RETRY_EVERY = 15.0  # seconds, while the server is down
WARNING = "MLflow failed, and training goes on without it: %s; `dist-train log` can add the rest"


class Tracker:
    """A queue of calls to MLflow, which wait while the server is down and go on when it is back.

    A call that a working server refuses is left out. The first failure is a warning.
    """

    def __init__(self, experiment: str, warns: bool = True) -> None:
        self.uri, self._experiment, self._warns = tracking_uri(), experiment, warns
        tracking_store.configure(self.uri)
        self.failure: str | None = None  # why something was not logged
        self._client: MlflowClient | None = None
        self._session: Session | None = None  # while the server is taken to work
        self._calls: SimpleQueue[Call | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._runs: list[Run] = []
        self._ending, self._abandoned = threading.Event(), threading.Event()
        self._heard, self._uploading = time.monotonic(), False

    def start(self) -> None:
        """Connect before the first run needs it, so that the workers can start meanwhile."""
        if self._thread.ident is None:
            importlib.import_module("mlflow")  # here, as two threads importing at once can clash
            self._thread.start()
            self._calls.put(Call(lambda session: None))

    @contextmanager
    def run(
        self,
        key: str,
        name: str,
        settings: Mapping[str, Any],
        tags: Mapping[str, str],
        parent: Run | None = None,
    ) -> Iterator[Run]:
        """Open the run with this key: a new one, or the one that an interrupted job left."""
        self.start()
        run, status = Run(self._calls.put, key, name, settings, tags, parent), "KILLED"
        self._runs.append(run)
        try:
            yield run
            status = "FINISHED"
        except Exception:
            status = "FAILED"
            raise
        finally:
            run.close(status)

    def end_abandoned(self, key: str) -> None:
        """End the runs that a killed driver left running under this key."""
        self.start()
        self._calls.put(Call(lambda session: end_abandoned(session, key)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Wait for as long as the server answers; after Ctrl-C, only briefly."""
        self._calls.put(None)
        self._ending.set()
        try:
            if self._thread.is_alive():
                self._thread.join(PATIENCE / 10)
            if kind is not KeyboardInterrupt:
                self._wait()
        finally:
            if self._thread.is_alive():
                self._lose(f"no answer in {time.monotonic() - self._heard:.0f} s")
            self._abandoned.set()
            if any(run.is_open for run in self._runs):
                self._aside(self._end_open_runs).join(PATIENCE / 10)

    def _end_open_runs(self, session: Session) -> None:
        for run in self._runs:
            if run.is_open:
                with suppress(Exception):  # it may have been deleted
                    run.abandon(session)

    def _wait(self) -> None:
        """An upload shows no progress, so meanwhile the server is asked whether it is alive."""
        if self.uri.startswith(SQLITE):  # it is slow only because the training kept the cores busy
            self._heard = time.monotonic()
        asking: threading.Thread | None = None
        while self._thread.is_alive():
            silence = time.monotonic() - self._heard
            if silence > (3 * PATIENCE if self._uploading else PATIENCE):
                return
            if self._uploading and silence > PATIENCE / 2 and not (asking and asking.is_alive()):
                if asking is None:
                    log.warning("waiting for a slow upload to MLflow; Ctrl-C gives it up")
                asking = self._aside(self._ask)
            self._thread.join(PATIENCE / 10)

    def _ask(self, session: Session) -> None:
        session.client.get_experiment(session.experiment)
        self._heard = time.monotonic()

    def _aside(self, call: Callable[[Session], object]) -> threading.Thread:
        """Make a call that cannot wait in the queue, and whose failure changes nothing."""

        def quietly() -> None:
            with suppress(Exception):
                call(self._session or self._connect())

        thread = threading.Thread(target=quietly, daemon=True)
        thread.start()
        return thread

    def _serve(self) -> None:
        while (call := self._calls.get()) and not self._abandoned.is_set():
            self._heard = time.monotonic()
            self._make(call)

    def _make(self, call: Call) -> None:
        """Make a call, and after a failure make it again as soon as the server answers."""
        for tries_left in (2, 1, 0):
            if not (session := self._session or self._reconnect()):
                return
            try:
                self._uploading = call.uploads
                call.make(session)
                return
            except Exception as error:
                cause, self._session = tracking_store.cause_of(error, self.uri), None
            finally:
                self._uploading = False
            if tries_left < 2:
                self._ending.wait(PATIENCE / 60)
        self._lose(cause)
        call.when_lost()

    def _reconnect(self) -> Session | None:
        """Wait for the server. Once the training is over, it gets one more chance."""
        while not self._abandoned.is_set():
            last = self._ending.is_set()
            try:
                self._session, self._heard = self._connect(), time.monotonic()
                return self._session
            except Exception as error:
                self._warn(cause := tracking_store.cause_of(error, self.uri))
                if last:
                    self._lose(cause)
                    self._abandoned.set()
            self._ending.wait(RETRY_EVERY)
        return None

    def _connect(self) -> Session:
        client = self._client = self._client or tracking_store.connect(self.uri)
        return Session(client, tracking_store.experiment_id(client, self.uri, self._experiment))

    def _lose(self, cause: str) -> None:
        self.failure = self.failure or cause
        self._warn(cause)

    def _warn(self, cause: str) -> None:
        if self._warns:
            self._warns = False
            log.warning(WARNING, cause)
