"""Sending a job or a sweep to a cluster, where its driver runs too."""

import logging
import os
import shlex
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from dist_train.cluster.submission import Submission
from dist_train.common.secrets import holds_secret
from dist_train.config.shipped import find_job
from dist_train.experiments.sweeps.file import is_sweep, load_sweep
from dist_train.stages.registry import load_job

log = logging.getLogger(__name__)

FORWARDED = "MLFLOW_TRACKING_URI", "OPTUNA_STORAGE"


def submit(
    path: Path, overrides: Sequence[str], options: Sequence[str], address: str, folder: str
) -> Submission:
    """Send the TOML files alone. Their relative paths start from `folder`, on the head node."""
    path = find_job(path)
    arguments = [*(f"--set={each}" for each in overrides), *options, "--address=auto"]
    with tempfile.TemporaryDirectory() as files:
        if sweeps := is_sweep(path):
            job = load_sweep(path, overrides).job_file
            Path(files, "job").mkdir()
            shutil.copy(job, Path(files, "job"))
            arguments.append(f"--set=job=job/{job.name}")
        else:
            load_job(path, overrides)
        shutil.copy(path, files)
        command = (
            f'sent="$PWD" && cd -- {shlex.quote(folder)} && exec python -m dist_train '
            f'{"sweep" if sweeps else "run"} "$sent"/{shlex.join([path.name, *arguments])}'
        )
        return Submission(address, command, Path(files), forwarded_variables())


def forwarded_variables() -> dict[str, str]:
    """Where to track and to keep studies. Ray stores and shows these, so no secret may go along."""
    variables = {name: os.environ[name] for name in FORWARDED if os.environ.get(name)}
    for name in [name for name, uri in variables.items() if holds_secret(uri)]:
        del variables[name]
        log.warning(
            "%s holds a secret, which Ray would store, so the head node's own setting is used. To "
            "forward it, leave the secret out, and give the head PGPASSWORD or MLFLOW_TRACKING_*",
            name,
        )
    return variables
