"""Looking up the task of a job file, of a stage, or of a stored result."""

from collections.abc import Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from dist_train.common.arrays import grouped
from dist_train.common.storage import Json
from dist_train.common.text import read_text
from dist_train.config.job import Job, with_stage_kinds
from dist_train.config.job_file import Override, parsed, validated
from dist_train.config.shipped import find_job
from dist_train.results.loading import Kinds
from dist_train.results.result import Result
from dist_train.stages.base import Stage, StageContext, Task
from dist_train.tasks import TASKS


@cache
def tasks() -> list[Task]:
    return [import_module(f"{__package__}.{name}").TASK for name in TASKS]


@cache
def job_types() -> list[type[Job]]:
    """A class of job for each family of tasks, whose stages may be mixed in one file."""
    # A family has one child of `Job` as its ancestor.
    families = grouped(tasks(), lambda task: task.job.__mro__[task.job.__mro__.index(Job) - 1])
    return [
        with_stage_kinds(
            list(dict.fromkeys(task.job for task in reversed(family))),
            [stage.settings_type for task in family for stage in task.stages],
        )
        for family in families.values()
    ]


def load_job(path: Path, overrides: Sequence[Override] = ()) -> Job:
    return read_job(path, overrides)[0]


def read_job(path: Path, overrides: Sequence[Override]) -> tuple[Job, Json]:
    """Return a job, and the tables that it was made of, with the overrides in them."""
    path = find_job(path)
    tables = parsed(text := read_text(path), path)
    kind = next(each for each in reversed(job_types()) if each.claims(tables))
    job, tables = validated(kind, text, path, overrides, {"name": path.stem})
    return job.fitted_to_archives(), tables


def make_stage(context: StageContext[Any], name: str) -> Stage[Any, Any]:
    kinds = [stage for task in tasks() for stage in task.stages]
    return next(kind for kind in reversed(kinds) if kind.claims(context, name))(context, name)


def result_kinds() -> Kinds:
    return {stage.result_type: task.errors for task in reversed(tasks()) for stage in task.stages}


def result_type(stored: Json) -> type[Result]:
    return next(kind for kind in result_kinds() if kind.claims(stored))
