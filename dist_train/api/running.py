"""Running a job from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dist_train.common import names
from dist_train.common.errors import UserError
from dist_train.config.job_file import Value
from dist_train.experiments.run import run_job
from dist_train.stages.registry import load_job


def run(
    job: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    address: str | None = None,
) -> dict[str, Any]:
    """Train a job as `dist-train run` does, and return the content of its results.json.

    `job` is a file, or the name of a job that comes with the package. `overrides` has dotted keys,
    as in `{"corpus.path": "data/an4"}`. `out` is the output folder, by default `runs/JOB`; a job
    resumes from what it holds. `workers` is by default one for each CPU, and with 0 no Ray is
    started. `address` is a Ray cluster to join, as HOST:PORT or "auto". In a program that is
    connected to Ray, the workers run there, and the connection stays open.
    """
    if workers is not None and workers < 0:
        raise UserError(f"workers: should be 0 or more (got {workers})")
    values = [
        Value(key, os.fspath(value) if isinstance(value, os.PathLike) else value, "overrides")
        for key, value in (overrides or {}).items()
    ]
    loaded = load_job(Path(job), values)
    folder = names.usual_out(loaded.name) if out is None else Path(out)
    return {"version": names.RESULT_VERSION} | run_job(loaded, folder, workers, address)
