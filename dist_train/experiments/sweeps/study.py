"""A sweep's Optuna study: opening it, and handing out trials, the interrupted ones first."""

import json
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import optuna
from optuna.trial import FrozenTrial, TrialState
from sqlalchemy.exc import SQLAlchemyError

from dist_train.common.errors import SurroundingsError
from dist_train.common.storage import Json, check_version
from dist_train.experiments.sweeps.file import Range, SweepSettings

VERSION, DATABASE = 1, "study.db"
RANDOM_TRIALS, UNPRUNED_TRIALS = 8, 5  # at the start


class Study:
    """An Optuna study that minimises the dev error. Threads may share it."""

    def __init__(self, settings: SweepSettings, name: str, url: str | None, out: Path) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._settings, self._lock = settings, threading.RLock()
        with self._using(), warnings.catch_warnings(action="ignore"):  # of experimental options
            url = url or f"sqlite:///{(out / DATABASE).absolute()}"
            self._storage = optuna.storages.RDBStorage(url, {"pool_pre_ping": True})
            self.optuna = optuna.create_study(
                storage=self._storage,
                study_name=name,
                direction="minimize",
                load_if_exists=True,
                pruner=optuna.pruners.MedianPruner(UNPRUNED_TRIALS, settings.prune_after),
            )
            check_version(f"study {name}", self.optuna.user_attrs.get("version", VERSION), VERSION)
            self.optuna.set_user_attr("version", VERSION)
            earlier = self.optuna.trials
            # With the same seed, a resumed study would draw its first trials again.
            self.optuna.sampler = optuna.samplers.TPESampler(
                seed=settings.seed + len(earlier),
                n_startup_trials=RANDOM_TRIALS,
                constant_liar=True,
            )
        # The output folder is locked, so a trial that seems to be running was interrupted.
        self._interrupted = [each.number for each in earlier if each.state is TrialState.RUNNING]

    @property
    def trials(self) -> list[FrozenTrial]:
        with self._using():
            return self.optuna.trials

    def next_trial(self) -> tuple[optuna.Trial, Json] | None:
        """Return the next trial and its job keys' values, or None when there are enough."""
        with self._using():
            if self._interrupted:
                study = self._storage.get_study_id_from_name(self.optuna.study_name)
                number = self._interrupted.pop(0)
                found = self._storage.get_trial_id_from_study_id_trial_number(study, number)
                trial = optuna.Trial(self.optuna, found)
            elif len(self.trials) < self._settings.trials:
                trial = self.optuna.ask()
            else:
                return None
            for key, own in self._settings.search.items():
                _suggest(trial, key, own)
            return trial, self.values(trial.params)

    def values(self, params: Mapping[str, Any]) -> Json:
        search = self._settings.search
        return {k: json.loads(params[k]) if own.choices else params[k] for k, own in search.items()}

    def prunes(self, trial: optuna.Trial, iteration: int, lowest: float) -> bool:
        """Whether to stop a trial, by its lowest error yet: a stage keeps its best iteration."""
        with self._using(), warnings.catch_warnings(action="ignore"):  # of a step told again
            trial.report(lowest, iteration)
            return bool(self._settings.prune_after) and trial.should_prune()

    def finish(self, trial: optuna.Trial, state: TrialState, error: float | None, why: str) -> None:
        with self._using():
            if why:
                trial.set_user_attr("failure", why)
            self.optuna.tell(trial, error, state)

    def winner(self) -> FrozenTrial | None:
        """The complete trial with the lowest dev error; of equals, the first."""
        complete = (each for each in self.trials if each.state is TrialState.COMPLETE)
        return min(complete, key=lambda each: each.values, default=None)

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (SQLAlchemyError, optuna.exceptions.StorageInternalError, ImportError) as error:
            cause = " ".join(str(error.__cause__ or error).split())[:300]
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
