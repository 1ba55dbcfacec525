"""Reaching MLflow: its URI, a client for it, and the experiment that runs go to."""

import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from textwrap import shorten
from typing import TYPE_CHECKING

from dist_train.common.secrets import escaped, hide_in_logs, redacted
from dist_train.experiments import databases

if TYPE_CHECKING:
    from mlflow import MlflowClient

DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}
DEFAULT_ENVIRONMENT = {
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",  # MLflow's own default waits for minutes
    # It also limits the wait for a large upload to be stored. `Tracker` tells slow from dead.
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "1800",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def tracking_uri() -> str:
    given = os.environ.get("MLFLOW_TRACKING_URI", "").strip()
    return escaped(given) or databases.sqlite_uri(Path("mlflow.db"))


def configure(uri: str) -> None:
    """Prepare this process for MLflow, before that is imported."""
    os.environ.update(NO_TELEMETRY)
    for name, value in DEFAULT_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    hide_in_logs(uri)


def cause_of(error: BaseException, uri: str) -> str:
    """One line on what went wrong. It is masked before it is cut, or half a URI would be left."""
    return shorten(redacted(str(error) or type(error).__name__, uri).partition("\n")[0], 300)


def connect(uri: str) -> "MlflowClient":
    from mlflow import MlflowClient

    alone: AbstractContextManager[None] = nullcontext()
    if uri.startswith(DATABASES):
        alone = databases.opening(uri, MlflowClient)
    with alone:
        return MlflowClient(uri)


def experiment_id(client: "MlflowClient", uri: str, name: str) -> str:
    """Find or make the active experiment of this name."""
    from mlflow.exceptions import MlflowException

    found = client.get_experiment_by_name(name)
    if found and found.lifecycle_stage == "active":
        return str(found.experiment_id)
    database = databases.sqlite_file(uri)  # files go beside it, wherever the job is started
    artifacts = database.with_name("mlartifacts").as_uri() if database else None
    with databases.exclusive(uri) if uri.startswith(DATABASES) else nullcontext():
        try:
            if found:
                _free_name(client, found.experiment_id, name)
            return str(client.create_experiment(name, artifacts))
        except MlflowException:
            found = client.get_experiment_by_name(name)  # another job may have been quicker
            if not (found and found.lifecycle_stage == "active"):
                raise
            return str(found.experiment_id)


def _free_name(client: "MlflowClient", deleted: str, name: str) -> None:
    """Rename a deleted experiment, which stays deleted. MLflow renames only active ones."""
    client.restore_experiment(deleted)
    try:
        client.rename_experiment(deleted, f"{name[:400]} (deleted, {deleted})")
    finally:
        client.delete_experiment(deleted)
