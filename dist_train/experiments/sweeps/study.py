"""A sweep's Optuna study, which hands out trials to the threads of any number of drivers.

A running trial names its driver, which keeps changing the trial's heartbeat. Once that stands
still, another driver takes the trial over. No two machines' clocks are compared.
"""

import json
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import optuna
from optuna.exceptions import OptunaError
from optuna.storages import RDBStorage
from optuna.trial import FrozenTrial, TrialState
from sqlalchemy.exc import SQLAlchemyError

from dist_train.common.errors import SurroundingsError, UserError
from dist_train.common.secrets import escaped, hide_in_logs, redacted
from dist_train.common.storage import Json, check_version
from dist_train.experiments import databases
from dist_train.experiments.sweeps.file import Range, SweepSettings

VERSION, DATABASE = 1, "study.db"
RANDOM_TRIALS, UNPRUNED_TRIALS = 8, 5  # at the start
LEASE = 60.0  # seconds without a heartbeat, after which a trial's driver is taken for dead
DRIVER, HEARTBEAT = "driver", "heartbeat"  # attributes of a trial
FAULTS = (SQLAlchemyError, OptunaError, ImportError, OSError)


class TrialLostError(Exception):
    """Another driver has taken the trial over, as this one was silent for too long."""


class MissingStudyError(UserError):
    """The database lacks a study that should be there."""


class Study:
    """An Optuna study that minimises the dev error. Within `with`, it keeps its trials alive."""

    def __init__(
        self,
        settings: SweepSettings,
        name: str,
        url: str | None,
        out: Path,
        driver: str = "",  # the same only for a driver that cannot run beside this one
        must_exist: bool = False,
    ) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.url = escaped(url.strip()) if url else databases.sqlite_uri(out / DATABASE)
        hide_in_logs(self.url)
        self._settings, self._driver = settings, driver or uuid.uuid4().hex
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._held: dict[int, int] = {}  # the ids of the trials that run here, by their numbers
        self._heard: dict[int, tuple[object, float]] = {}  # others' heartbeats, and since when
        self.replaced: dict[int, str] = {}  # the earlier drivers of the trials taken over
        self._next_number = -1  # of a new trial, unless another driver adds one
        with self._using(ValueError, RuntimeError, LookupError):  # of a URL, or of a schema
            self._open(name, must_exist)

    def _open(self, name: str, must_exist: bool) -> None:
        missing = MissingStudyError(f"{self.url} has no study '{name}'")
        if must_exist and (file := databases.sqlite_file(self.url)) and not file.exists():
            raise missing
        with databases.opening(self.url, RDBStorage):
            options: Json = {"pool_pre_ping": True}
            if databases.sqlite_file(self.url):
                options["connect_args"] = {"timeout": LEASE}  # for another driver's write
            self._storage = RDBStorage(self.url, options)
            if must_exist and name not in optuna.get_all_study_names(self._storage):
                raise missing
            self.optuna = optuna.create_study(
                storage=self._storage,
                study_name=name,
                direction="minimize",
                load_if_exists=True,
                pruner=optuna.pruners.MedianPruner(UNPRUNED_TRIALS, self._settings.prune_after),
            )
            self._id = self._storage.get_study_id_from_name(name)
            check_version(f"study {name}", self.optuna.user_attrs.get("version", VERSION), VERSION)
            self.optuna.set_user_attr("version", VERSION)

    def dedicate(self, identity: str, is_own: bool) -> bool:
        """Reserve the study for one job, search and corpus; return False if it has another.

        Earlier releases did not record that, so their studies are known only by `is_own`.
        """
        with self._using(), databases.exclusive(self.url):
            if (found := self.optuna.user_attrs.get("identity")) is None:
                if self.optuna.trials and not is_own:
                    return False
                self.optuna.set_user_attr("identity", identity)
            return found in (None, identity)

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_beating, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        """Give up the unfinished trials, so that any driver can go on with them at once."""
        self._closed.set()
        for trial_id in list(self._held.values()):
            with suppress(SurroundingsError, TrialLostError), self._holding(trial_id):
                self._storage.set_trial_user_attr(trial_id, DRIVER, None)

    def _keep_beating(self) -> None:
        while not self._closed.wait(LEASE / 10):
            self._beat()

    def _beat(self) -> None:
        for trial_id in list(self._held.values()):
            with suppress(*FAULTS):  # it has just finished, or the next beat gets through
                if self._is_mine(trial_id):
                    self._storage.set_trial_user_attr(trial_id, HEARTBEAT, uuid.uuid4().hex)

    @property
    def trials(self) -> list[FrozenTrial]:
        with self._using():
            return self.optuna.trials

    def next_trial(self) -> tuple[optuna.Trial, Json] | None:
        """Return an abandoned trial or a new one, with its job keys' values; or None, for now."""
        with self._using(), databases.exclusive(self.url):
            started = [each for each in self.trials if each.state is not TrialState.WAITING]
            if len(started) != self._next_number:
                # With the same seed, a resumed study or another driver would repeat the draws.
                self._next_number = len(started)
                self.optuna.sampler = optuna.samplers.TPESampler(
                    seed=self._settings.seed + len(started),
                    n_startup_trials=RANDOM_TRIALS,
                    constant_liar=True,
                )
            if abandoned := [each.number for each in started if self._is_abandoned(each)]:
                trial = optuna.Trial(self.optuna, self._trial_id(abandoned[0]))
                self.replaced[trial.number] = str(trial.user_attrs.get(DRIVER))
            elif len(started) < self._settings.trials:
                trial, self._next_number = self.optuna.ask(), len(started) + 1
            else:
                return None
            trial.set_user_attr(HEARTBEAT, uuid.uuid4().hex)
            trial.set_user_attr(DRIVER, self._driver)
            self._held[trial.number] = self._trial_id(trial.number)
            for key, own in self._settings.search.items():
                _suggest(trial, key, own)
            return trial, self.values(trial.params)

    def _is_abandoned(self, trial: FrozenTrial) -> bool:
        if trial.state is not TrialState.RUNNING or trial.number in self._held:
            return False
        if trial.user_attrs.get(DRIVER) in (None, self._driver):
            return True
        heartbeat, now = trial.user_attrs.get(HEARTBEAT), time.monotonic()
        if trial.number not in self._heard or self._heard[trial.number][0] != heartbeat:
            self._heard[trial.number] = heartbeat, now
        return now - self._heard[trial.number][1] > LEASE

    def unfinished(self) -> list[int]:
        """The numbers of the trials within the budget that still run, here or elsewhere."""
        wanted = self.trials[: self._settings.trials]
        return [each.number for each in wanted if each.state is TrialState.RUNNING]

    def runs_elsewhere(self) -> bool:
        with self._lock:
            return any(number not in self._held for number in self.unfinished())

    def values(self, params: Mapping[str, Any]) -> Json:
        search = self._settings.search
        return {k: json.loads(params[k]) if own.choices else params[k] for k, own in search.items()}

    def prunes(self, trial: optuna.Trial, iteration: int, lowest: float) -> bool:
        """Whether to stop a trial, by its lowest error yet: a stage keeps its best iteration."""
        with self._using():  # not alone, as a driver that froze here would stop all the others
            if not self._is_mine(self._held[trial.number]):
                raise TrialLostError
            trial.report(lowest, iteration)
            return bool(self._settings.prune_after) and trial.should_prune()

    def finish(self, trial: optuna.Trial, state: TrialState, error: float | None, why: str) -> None:
        with self._holding(self._held[trial.number]):
            if why:
                trial.set_user_attr("failure", why)
            self.optuna.tell(trial, error, state)
            self.forget(trial)

    def forget(self, trial: optuna.Trial) -> None:
        del self._held[trial.number]

    def winner(self) -> FrozenTrial | None:
        """The complete trial with the lowest dev error; of equals, the first."""
        complete = (each for each in self.trials if each.state is TrialState.COMPLETE)
        return min(complete, key=lambda each: each.values, default=None)

    def _trial_id(self, number: int) -> int:
        return self._storage.get_trial_id_from_study_id_trial_number(self._id, number)

    def _is_mine(self, trial_id: int) -> bool:
        return self._storage.get_trial_user_attrs(trial_id).get(DRIVER) == self._driver

    @contextmanager
    def _holding(self, trial_id: int) -> Iterator[None]:
        """A block that changes a trial, which no other driver can take over meanwhile."""
        with self._using(), databases.exclusive(self.url):
            if not self._is_mine(trial_id):
                raise TrialLostError
            yield

    @contextmanager
    def _using(self, *also: type[Exception]) -> Iterator[None]:
        faults: tuple[type[Exception], ...] = (*FAULTS, *also)
        try:
            # The warnings are of experimental options, and of a step that is told again.
            with self._lock, warnings.catch_warnings(action="ignore"):
                yield
        except faults as error:
            cause = " ".join(redacted(str(error.__cause__ or error), self.url).split())[:300]
            advice = "; install dist-train[postgres]" if "psycopg'" in cause else ""
            raise SurroundingsError(
                f"the study's database cannot be used: {cause}{advice}"
            ) from None


def _suggest(trial: optuna.Trial, key: str, own: Range) -> None:
    if own.low is None or own.high is None:
        trial.suggest_categorical(key, own.labels)
    elif own.integers:
        trial.suggest_int(key, int(own.low), int(own.high), log=own.log)
    else:
        trial.suggest_float(key, own.low, own.high, log=own.log)
