"""A sweep's output folder, and the one study that belongs to it."""

import re
import socket
import uuid
from pathlib import Path

from dist_train.common import names
from dist_train.common.errors import UserError
from dist_train.common.secrets import MASK, redacted
from dist_train.common.storage import Json, fingerprint, read_json, reading, write_json
from dist_train.experiments import databases, output
from dist_train.experiments.sweeps.file import Sweep
from dist_train.experiments.sweeps.report import summary
from dist_train.experiments.sweeps.study import DATABASE, MissingStudyError, Study

ADVICE = "give its database by --storage or OPTUNA_STORAGE, or choose another --out"


def claim(
    out: Path, sweep: Sweep, inputs: Json, storage: str | None, labels: Json
) -> tuple[Json, Study]:
    """Return the folder's sweep.json and its study, which is made or joined if the folder is new.

    A study cannot mix scores of other data or other ranges. `labels` are stored for MLflow.
    """
    settings, path = sweep.settings, out / names.SWEEP_FILE
    space = settings.model_dump(mode="json", include={"stage", "search"})
    identity = fingerprint(space | {"inputs": inputs})
    lasting = {name: output.lasting(own) for name, own in inputs.items()}  # of an older sweep
    if resumes := path.exists():
        about = read_json(path, names.RESULT_VERSION)
        if about.get("identity") not in (identity, fingerprint(space | {"inputs": lasting})):
            raise UserError(
                f"{out}: holds a sweep of another job, search or corpus; choose another --out"
            )
    else:
        # Every driver of the same sweep arrives at this name, and so they share the study.
        usual = f"{sweep.path.stem}-{fingerprint({identity: settings.seed})[:8]}"
        about = {"key": uuid.uuid4().hex, "identity": identity, "study": settings.study or usual}
    with reading(path):
        name, key = about["study"], output.checked_key(about)
        listed = [(each["number"], each["values"]) for each in about.get("trials", ())]
    if settings.study not in (None, name):
        raise UserError(f"{out}: belongs to the study '{name}'; choose another --out")

    url = storage or _remembered(about, path)
    # The folder is locked, so no live driver has this name. A copy of the folder gets another.
    driver = f"{key} {fingerprint({'host': socket.gethostname(), 'out': str(out.resolve())})}"
    has_trials = bool(listed) or (out / names.TRIALS).is_dir()
    place = about.get("storage", "the database that it was started with") or out / DATABASE
    try:
        study = Study(settings, name, url, out, driver, must_exist=has_trials)
    except MissingStudyError as error:
        raise UserError(f"{path}: its trials are in {place}, and {error}; {ADVICE}") from None
    if not study.dedicate(identity, resumes):
        raise UserError(
            f"{study.url}: the study '{name}' is of another job, search or corpus; "
            "give this sweep another `study`"
        )
    found = [(each["number"], each["values"]) for each in summary(study)]
    if not all(each in found for each in listed):
        raise UserError(f"{path}: lists trials that the study in {study.url} lacks; {ADVICE}")
    about |= labels | {"storage": _recorded(study.url, out)}
    write_json(path, names.RESULT_VERSION, about)
    return about, study


def key_of(driver: str, but: str) -> str | None:
    """The key of a driver's folder, which its runs in MLflow have, unless it is this one."""
    found = re.match(r"[0-9a-f]{32}(?= )", driver)
    return found[0] if found and found[0] != but else None


def _recorded(url: str, out: Path) -> str | None:
    """The study's database as sweep.json names it. The folder's own moves with the folder."""
    if (file := databases.sqlite_file(url)) is None:
        return redacted(url)
    return None if file.resolve() == (out / DATABASE).resolve() else databases.sqlite_uri(file)


def _remembered(about: Json, path: Path) -> str | None:
    if (url := about.get("storage")) and MASK in url:
        raise UserError(f"{path}: its study is in {url}, whose secret is not stored; {ADVICE}")
    return url
