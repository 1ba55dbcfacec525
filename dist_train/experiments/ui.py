"""MLflow's UI on loopback, opening on the latest job's stages side by side."""

import json
import os
import socket
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlencode

from dist_train.common.errors import UserError
from dist_train.experiments import databases, tracking_store
from dist_train.experiments.tracked_run import KEY_TAG, PARENT_TAG

if TYPE_CHECKING:
    from mlflow import MlflowClient

HOST = "127.0.0.1"
TRAINING_VIEW = "machine_learning"

SECTION = "dist-train"
CHARTS = {"dev_error": "LINE", "final_dev_error": "BAR", "final_test_error": "BAR"}

# The UI's routes are fragments, which no server sees, and it keeps its charts in the browser. So
# only the page can choose them. What the user has chosen there stays.
OPENING_SCRIPT = """<script>
(({ view, route, experiment, section, charts }) => {
  if (!location.hash) history.replaceState(null, "", route);
  localStorage["mlflow.workflowType_v1"] ??= JSON.stringify(view);
  localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] ??= "true";
  const key = `MLflowLocalStorage-1.1-ExperimentPage-["${experiment}"]-ReactComponentState`;
  const state = JSON.parse(localStorage[key] ?? '{"runsHiddenMode": "SHOW_ALL"}');
  if (!experiment || state.compareRunSections?.some((each) => each.uuid === section.uuid)) return;
  state.compareRunSections = [section, ...(state.compareRunSections ?? [])];
  state.compareRunCharts = [...charts, ...(state.compareRunCharts ?? [])];
  localStorage[key] = JSON.stringify({ ...state, isAccordionReordered: true });
})(%s);
</script>"""


def serve(port: int, announce: Callable[[str], object]) -> None:
    """Serve the UI until Ctrl-C. `announce` gets the address once the database has opened."""
    uri = tracking_store.tracking_uri()
    if uri.lower().startswith(("http://", "https://")):
        raise UserError("MLFLOW_TRACKING_URI names a server, which has its own UI at that address")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise UserError(f"--port {port}: {os.strerror(error.errno or 0)}") from None
    tracking_store.configure(uri)
    try:
        if (file := databases.sqlite_file(uri)) and not file.is_file():
            raise FileNotFoundError(
                f"{file}: no such file; start the UI in the folder where jobs were run, "
                "or set MLFLOW_TRACKING_URI"
            )
        tracking_store.connect(uri)
    except Exception as error:
        cause = tracking_store.cause_of(error, uri)
        raise UserError(f"MLflow's database cannot be opened: {cause}") from None
    announce(f"http://{HOST}:{port}")
    # It finds the URI in its environment, which unlike a command line no other user can read.
    command = [sys.executable, "-m", "uvicorn", "--factory", f"{__name__}:application"]
    command += ["--host", HOST, "--port", str(port), "--log-level", "warning"]
    if subprocess.run(command).returncode:
        raise UserError("MLflow's server has stopped")


def application() -> Any:
    """MLflow's server, with a start page that chooses the view."""
    tracking_store.configure(uri := tracking_store.tracking_uri())
    from flask import Response, request
    from mlflow import MlflowClient, server
    from mlflow.server import constants

    os.environ |= {  # as `mlflow ui` would, which cannot serve a page of ours
        constants.BACKEND_STORE_URI_ENV_VAR: uri,
        constants.ARTIFACT_ROOT_ENV_VAR: "mlflow-artifacts:/",
        constants.ARTIFACTS_DESTINATION_ENV_VAR: "./mlartifacts",
        constants.SERVE_ARTIFACTS_ENV_VAR: "true",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    with warnings.catch_warnings(action="ignore"):  # of MLflow's own imports
        from mlflow.server.fastapi_app import app

    client, page = MlflowClient(uri), Path(str(server.app.static_folder), "index.html")

    @server.app.before_request
    def start_page() -> Response | None:
        if request.path != "/":
            return None
        text = page.read_text(encoding="utf-8").replace("</head>", f"{_script(client)}</head>")
        return Response(text, headers={"Cache-Control": "no-store"})

    return app


def _script(client: "MlflowClient") -> str:
    experiment, route = latest_comparison(client)
    charts = [
        {
            "uuid": f"{SECTION}-{metric}",
            "type": kind,
            "metricKey": metric,
            "metricSectionId": SECTION,
        }
        | {"xAxisKey": "step", "scaleType": "linear", "lineSmoothness": 0, "range": {}}
        for metric, kind in CHARTS.items()
    ]
    section = {"uuid": SECTION, "name": "Criteria", "display": True, "isReordered": True}
    values = {"view": TRAINING_VIEW, "route": route, "experiment": experiment}
    text = json.dumps(values | {"section": section, "charts": charts})
    return OPENING_SCRIPT % text.replace("<", "\\u003c")


def latest_comparison(client: "MlflowClient") -> tuple[str | None, str]:
    """The experiment of the job or sweep that started a stage last, and the route to its charts."""
    experiments = [each.experiment_id for each in client.search_experiments()]
    stages = " and ".join(f"tags.`{tag}` LIKE '%'" for tag in (KEY_TAG, PARENT_TAG, "criterion"))
    latest = client.search_runs(experiments, stages, max_results=1, order_by=["start_time DESC"])
    if not latest:
        return None, f"#/experiments?workflowType={TRAINING_VIEW}"
    experiment, job = latest[0].info.experiment_id, latest[0].data.tags[PARENT_TAG]
    view = {
        "workflowType": TRAINING_VIEW,
        "compareRunsMode": "CHART",
        "searchFilter": f"tags.`{PARENT_TAG}` = '{job}'",
        "orderByKey": "tags.`mlflow.runName`",
        "orderByAsc": "true",
        "startTime": "ALL",
        "lifecycleFilter": "Active",
    }
    return experiment, f"#/experiments/{experiment}/runs?{urlencode(view, quote_via=quote)}"
