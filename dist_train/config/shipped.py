"""The job files that come with the package."""

import re
from pathlib import Path

from dist_train.common.code_version import PACKAGE
from dist_train.common.errors import UserError, suggestion
from dist_train.common.text import read_text

# A wheel has them inside the package, and a checkout beside it.
JOBS = PACKAGE / "jobs" if (PACKAGE / "jobs").is_dir() else PACKAGE.parent / "jobs"
MAIN_JOB = "an4_quick"
SENTENCE_END = re.compile(r'(?<=[a-zA-Z0-9"]{2})[.:](?= [A-Z-]|$)|, after ')


def shipped_jobs() -> dict[str, Path]:
    """The shipped job files by name, such as `an4_quick` and `sweeps/e_and_tau`."""
    paths = [*sorted(JOBS.glob("*.toml")), *sorted(JOBS.glob("*/*.toml"))]
    return {path.relative_to(JOBS).with_suffix("").as_posix(): path for path in paths}


def shipped_job(name: str) -> Path:
    if name not in (known := shipped_jobs()):
        raise UserError(f"{name}: no such file, and no such job; {suggestion(name, known)}")
    return known[name]


def find_job(path: Path) -> Path:
    """Find a job file. If it does not exist, `NAME` and `jobs/NAME.toml` mean a shipped one."""
    if path.is_file():
        return path
    written = path.as_posix()
    name = written.removeprefix("jobs/").removesuffix(".toml")
    if written == name and path.parent.name in ("", "sweeps") and not path.suffix:
        return shipped_job(name)
    return shipped_jobs().get(name, path) if written.startswith("jobs/") else path


def summary(path: Path) -> str:
    """The first sentence of a job file's opening comment."""
    comment = re.split(r"\n(?!#)", read_text(path), maxsplit=1)[0].replace("#", " ")
    return SENTENCE_END.split(" ".join(comment.split()))[0]
