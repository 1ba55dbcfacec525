"""A run's output folder: who may write to it, and what in it can be resumed."""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import filelock

from dist_train.common.errors import UserError
from dist_train.common.names import INPUTS_FILE, JOB_FILE, RESULTS_FILE, SUPERSEDED, VERSION
from dist_train.common.settings import flattened
from dist_train.common.storage import Json, fingerprint, read_json, reading, write_json
from dist_train.common.uris import refuse_secret
from dist_train.config.job import SHARED_TABLES, Job
from dist_train.config.recognizer import PRONUNCIATIONS
from dist_train.experiments.records import code_tags

log = logging.getLogger(__name__)


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Lock an output folder. The system frees it when the process ends, however that happens."""
    refuse_secret(f"--out {out}", out)
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(out / ".lock")
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise UserError(f"{out}: another run is using this folder") from None
    except OSError as error:
        raise UserError(f"{out}: cannot be used for output: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def stage_inputs(job: Job, data_fingerprint: str, further: Json) -> dict[str, Json]:
    """Return all that each stage's result depends on, by the stage's name."""
    shared = job.model_dump(mode="json", include=SHARED_TABLES)
    inputs: dict[str, Json] = {}
    for name, stage in job.stages.items():
        inputs[name] = flattened(shared | job.stage_settings(name) | further[name])
        inputs[name]["data"] = data_fingerprint
        if stage.start:
            inputs[name]["start_model"] = fingerprint(lasting(inputs[stage.start]))
    return inputs


def lasting(inputs: Json) -> Json:
    """The inputs that every release has recorded, so that their hash is the same in each."""
    return {key: value for key, value in inputs.items() if key != PRONUNCIATIONS}


def joint_identity(folds: list[str]) -> str:
    """One fingerprint for the data of a sweep's folds. A single data set keeps its own."""
    return fingerprint({"folds": folds}) if len(folds) > 1 else folds[0]


def claim(out: Path, job: Job, inputs: dict[str, Json]) -> str:
    """Set aside the stages that were made from other inputs, and return the run's key.

    The key stays the same for as long as the same job resumes in this folder.
    """
    previous = read_json(out / JOB_FILE, VERSION) if (out / JOB_FILE).exists() else {}
    set_aside_outdated(out, inputs)
    stages = {name: lasting(own) for name, own in inputs.items()}
    identity = fingerprint({"name": job.name, "stages": stages})
    resumed = previous.get("identity") == identity and (out / JOB_FILE).exists()
    if not resumed and (out / JOB_FILE).exists():
        _set_aside(out, [RESULTS_FILE, JOB_FILE])
    key = previous["key"] if resumed else uuid.uuid4().hex
    code = previous.get("code", {}) if resumed else code_tags()  # as in the job's run in MLflow
    about = {"key": key, "identity": identity, "settings": job.model_dump(mode="json")}
    write_json(out / JOB_FILE, VERSION, about | {"code": code})
    for name in inputs:
        write_json(out / name / INPUTS_FILE, VERSION, {"inputs": inputs[name]})
    return key


def superseded_keys(out: Path) -> list[str]:
    """The key of the job that this folder held before the present one, if there was one."""
    for path in sorted(out.glob(f"{SUPERSEDED}/*/{JOB_FILE}"))[-1:]:
        with suppress(UserError), reading(path):
            return [checked_key(read_json(path, VERSION))]
    return []


def checked_key(about: Json) -> str:
    """The key in a job.json or a sweep.json, which goes into MLflow's searches."""
    return uuid.UUID(about["key"]).hex


def set_aside_outdated(out: Path, inputs: dict[str, Json]) -> None:
    if outdated := [name for name in inputs if _is_outdated(out / name, inputs[name])]:
        _set_aside(out, [*outdated, RESULTS_FILE, JOB_FILE])


def _is_outdated(folder: Path, inputs: Json) -> bool:
    path = folder / INPUTS_FILE
    if not path.exists():
        if folder.exists() and (folder.is_file() or any(folder.glob("[!.]*"))):
            raise UserError(f"{folder}: is in the way, and is not a stage; choose another --out")
        return False
    with reading(path):
        before = read_json(path, VERSION)["inputs"]
    if PRONUNCIATIONS not in before:  # a stage that did not read them stays as it was trained
        inputs = lasting(inputs)
    changed = sorted(key for key in before | inputs if before.get(key) != inputs.get(key))
    if changed:
        log.warning("stage %s starts afresh; changed: %s", folder.name, ", ".join(changed))
    return bool(changed)


def _set_aside(out: Path, names: list[str]) -> None:
    archive = out / SUPERSEDED / datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")
    archive.mkdir(parents=True)
    for name in names:
        if (out / name).exists():
            (out / name).rename(archive / name)
    log.warning("the job has changed; its earlier results are in %s", archive)
