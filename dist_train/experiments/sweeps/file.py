"""A sweep file: a job, the stage to tune, and the keys to search."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import Field, FiniteFloat, StrictInt, field_validator, model_validator

from dist_train.common.errors import UserError, suggestion
from dist_train.common.settings import Settings, flattened
from dist_train.common.storage import Json
from dist_train.common.text import read_text
from dist_train.config.job import Job
from dist_train.config.job_file import Override, Value, load_settings, parsed
from dist_train.config.shipped import find_job
from dist_train.stages.registry import read_job


class Range(Settings):
    low: StrictInt | FiniteFloat | None = None
    high: StrictInt | FiniteFloat | None = None
    log: bool = False
    integers: bool = False
    choices: tuple[Any, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "choices" in self.model_fields_set:
            if len(self.choices) < 2 or self.model_fields_set != {"choices"}:
                raise ValueError("choices should list at least two values, and stand alone")
        elif self.low is None or self.high is None or self.low >= self.high:
            raise ValueError("needs low < high, or a list of choices")
        elif self.log and self.low <= 0:
            raise ValueError("log needs low > 0")
        elif self.integers and not (isinstance(self.low, int) and isinstance(self.high, int)):
            raise ValueError("integers needs whole numbers for low and high")
        return self

    @property
    def extremes(self) -> tuple[Any, ...]:
        return self.choices or (self.low, self.high)

    @property
    def labels(self) -> list[str]:
        """The choices as Optuna keeps them, which cannot be lists or tables."""
        return [json.dumps(each, ensure_ascii=False, default=str) for each in self.choices]


class SweepSettings(Settings):
    job: Path = Field(description="The job file, from the sweep file's folder; or a job's name.")
    stage: str = Field(description="The stage whose dev score is tuned.")
    trials: int = Field(30, ge=1, description="In all, with those that are pruned or fail.")
    parallel: int = Field(2, ge=1, description="Trials at a time; they divide the workers.")
    prune_after: int = Field(
        2, ge=0, description="From this iteration on, a trial below the median stops; 0 for never."
    )
    seed: int = Field(0, ge=0, lt=2**31, description="Of the sampler.")
    study: str | None = Field(
        None,
        min_length=1,
        max_length=200,
        description="The study's name; by default from the sweep, its job and its corpus.",
    )
    fixed: dict[str, Any] = Field({}, description="Job keys that differ for every trial alike.")
    search: dict[str, Range] = Field(min_length=1, description="Job keys, each with its range.")

    @field_validator("search", mode="before")
    @classmethod
    def _join_keys(cls, table: Any) -> Any:
        return _ranges(table) if isinstance(table, dict) else table


def _ranges(table: Json, prefix: str = "") -> Json:
    """Rejoin dotted keys, which TOML reads as nested tables. A bare list means the choices."""
    ranges: Json = {}
    for key, value in table.items():
        if isinstance(value, dict) and value and value.keys().isdisjoint(Range.model_fields):
            ranges |= _ranges(value, f"{prefix}{key}.")
        else:
            ranges[prefix + key] = {"choices": value} if isinstance(value, list) else value
    return ranges


@dataclass(frozen=True)
class Sweep:
    path: Path
    settings: SweepSettings
    overrides: Sequence[Override]  # of the job

    @property
    def job_file(self) -> Path:
        local = self.path.parent / self.settings.job
        return local if local.is_file() or self.settings.job.suffix else find_job(self.settings.job)

    def job(self, values: Mapping[str, Any]) -> Job:
        return self.read(values)[0]

    def read(self, values: Mapping[str, Any]) -> tuple[Job, Json]:
        """Return the job with these values, as far as the tuned stage, and its TOML tables."""
        tried = [Value(key, value, f"{self.path}: search") for key, value in values.items()]
        job, tables = read_job(self.job_file, [*self.overrides, *tried])
        if (stage := self.settings.stage) not in job.stages:
            hint = suggestion(stage, job.stages)
            raise UserError(f"{self.path}: stage: {self.job_file.name} has no '{stage}'; {hint}")
        if job.corpus.folds and job.corpus.shared_dev is None:
            tried.append(Value("corpus.shared_dev", True, str(self.path)))
            job, tables = read_job(self.job_file, [*self.overrides, *tried])
        if job.corpus.folds and not job.corpus.shared_dev:
            raise UserError(
                f"{self.path}: corpus.shared_dev: must be true in a sweep, or one fold's dev "
                "speakers would choose the values that another fold tests on them"
            )
        if not job.stages[stage].scored:
            raise UserError(
                f"{self.path}: stage: '{stage}' has score = false, so it has no dev score to tune"
            )
        job = job.up_to(stage)
        return job, tables | {"stages": {name: tables["stages"][name] for name in job.stages}}


def is_sweep(path: Path) -> bool:
    return "search" in parsed(read_text(path), path)


def load_sweep(path: Path, overrides: Sequence[str]) -> Sweep:
    """Read a sweep. An override is the sweep's if it names one of its keys, else the job's."""
    keys = SweepSettings.model_fields
    own = [each for each in overrides if each.split("=")[0].split(".")[0].strip() in keys]
    path = find_job(path)
    settings = load_settings(SweepSettings, path, own, {})
    fixed = [Value(key, v, f"{path}: fixed") for key, v in flattened(settings.fixed).items()]
    sweep = Sweep(path, settings, [*fixed, *(each for each in overrides if each not in own)])
    sweep.job({})
    return sweep
