"""The job files that come with the package."""

from pathlib import Path

from dist_train.common.code_version import PACKAGE

# A wheel has them inside the package, and a checkout beside it.
JOBS = PACKAGE / "jobs" if (PACKAGE / "jobs").is_dir() else PACKAGE.parent / "jobs"


def shipped_job(name: str) -> Path:
    return JOBS / f"{name}.toml"
