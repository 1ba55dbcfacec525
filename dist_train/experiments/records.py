"""What MLflow records of a job and of a stage, during the training or afterwards."""

import json
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import tomli_w

from dist_train import __version__
from dist_train.common import names
from dist_train.common.code_version import code_digest, git_commit
from dist_train.common.secrets import redacted_values
from dist_train.common.settings import flattened
from dist_train.common.storage import Json
from dist_train.experiments.tracked_run import Run
from dist_train.inference.packaging import with_environment
from dist_train.results.result import Result, as_error

JOB_FILES = names.RESULTS_FILE, names.JOB_FILE, names.SKIPS_FILE
SWEEP_FILES = names.SWEEP_FILE, names.BEST_JOB, *names.SWEEP_PLOTS


def code_tags() -> dict[str, str]:
    tags = {"dist_train.version": __version__, "dist_train.code": code_digest()}
    return tags | ({"mlflow.source.git.commit": commit} if (commit := git_commit()) else {})


def job_parameters(settings: Json) -> Json:
    """The parameters of a job's run, from its settings as job.json has them."""
    return flattened({key: value for key, value in settings.items() if key != "stages"})


def stage_parameters(settings: Json, name: str) -> Json:
    own = flattened(settings["stages"][name])
    return job_parameters(settings) | {key: each for key, each in own.items() if each is not None}


def stage_tags(job: str, data: str, name: str, criterion: str, optimizer: str) -> dict[str, str]:
    return {"job": job, "data": data, "stage": name, "criterion": criterion, "optimizer": optimizer}


def log_result(tracked: Run, result: Result, folder: Path) -> None:
    """Log a finished stage's curves, scores, model and reports."""
    metric, sets = result.metric, result.scores
    tracked.log_curves(result.points())
    final = {f"final_{split}_{k}": v for split, own in sets.items() for k, v in own.items()}
    final |= {f"final_{split}_error": as_error(metric, own[metric]) for split, own in sets.items()}
    scalars = result.model_dump(include={"best_iteration", "seconds", "skipped", "states"})
    tracked.log_metrics(final | scalars | result.tuned)
    tracked.log_tags({"metric": metric})
    if "test" in result.model_fields_set:  # a trial's model is of no use until it wins
        tracked.log_files([folder / names.MODEL_FOLDER], with_environment)
        files = names.SKIPS_FILE, *names.PLOTS, *result.reports
        tracked.log_files([*(folder / name for name in files), *folder.glob("test.*")])


def log_job(tracked: Run, data: Json, out: Path) -> None:
    tracked.log_metrics({"skipped": data["skipped"]})
    tracked.log_files([out / name for name in JOB_FILES], _without_secrets)


def log_sweep(tracked: Run, results: Json, out: Path) -> None:
    tracked.log_metrics({"best_dev_error": results["winner"]["dev_error"]})
    files = [out / name for name in SWEEP_FILES]
    tracked.log_files(files, _without_secrets, step=len(results["trials"]))


@contextmanager
def _without_secrets(path: Path) -> Iterator[Path]:
    """Yield a file of settings, or a masked copy, as earlier releases let some secrets in."""
    parse = {".json": json.loads, ".toml": tomllib.loads}.get(path.suffix)
    content = parse(path.read_text(encoding="utf-8")) if parse else None
    if (masked := redacted_values(content)) == content:
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:
        text = json.dumps(masked, indent=2) if path.suffix == ".json" else tomli_w.dumps(masked)
        (copy := Path(scratch, path.name)).write_text(text, encoding="utf-8")
        yield copy
