"""MLflow's own servers, and its UI in a browser."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from functools import partial
from importlib.metadata import distribution
from pathlib import Path

import psutil
import pytest
from packaging.requirements import Requirement

from dist_train.inference.packaging import with_environment
from tests.builders import COMMAND
from tests.cli.invoking import output
from tests.processes import free_port
from tests.services.browser import chromium
from tests.services.servers import ask, eventually, serving

pytestmark = pytest.mark.cluster

V1 = Path(__file__).parents[1] / "formats/v1"
HEARD = json.loads((V1 / "heard.json").read_text())
PREDICT = """
import sys, mlflow
for model in sys.argv[2:]:
    assert len(mlflow.pyfunc.load_model(model).predict([sys.argv[1]])) == 1
print(sys.modules["dist_train"].__file__)
"""


def test_the_ui_opens_on_the_latest_jobs_criteria(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{tmp_path}/mlflow.db")
    v1 = shutil.copytree(V1, tmp_path / "v1")
    output("log", v1 / "classifier")
    output("log", v1 / "words", v1 / "adapted", "--experiment=later")
    stages = json.loads((v1 / "adapted/results.json").read_text())["stages"]
    url = f"http://127.0.0.1:{(port := free_port())}"
    with chromium(tmp_path) as browser, serving([COMMAND, "ui", "--port", port], url) as server:
        browser.open(url)
        page = partial(browser.evaluate, "document.body.innerText.split('\\n')")
        eventually(lambda: {f"{name} (dev_error)" for name in stages} <= set(page()))
        lines = page()
        browser.save_screenshot(tmp_path / "ui.png")
        family = psutil.Process(server.pid).children(recursive=True)
        assert not any(uri in " ".join(each.cmdline()) for each in family)
    assert {*stages, "later", "final_test_error"} <= set(map(str.strip, lines))
    assert "Criteria (3)" in " ".join(lines)
    assert {"shapes", "me", "Overview"}.isdisjoint(lines)


def needed(requirements):
    """The installed distributions that these requirements bring."""
    found, waiting = {}, [(Requirement(each), "") for each in requirements]
    while waiting:
        wanted, extra = waiting.pop()
        if wanted.marker is None or wanted.marker.evaluate({"extra": extra}):
            for own in {"", *wanted.extras}:
                if (wanted.name, own) not in found:
                    installed = found[wanted.name, own] = distribution(wanted.name)
                    waiting += [(Requirement(each), own) for each in installed.requires or ()]
    return found.values()


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for stage in HEARD:
        with with_environment(V1 / stage / "model") as model:
            shutil.copytree(model, folder / stage)
    return {stage: folder / stage for stage in HEARD}


@pytest.fixture(scope="module")
def elsewhere(models, tmp_path_factory):
    """How to run a command where only a model's requirements are installed, by links to ours."""
    venv.create(home := tmp_path_factory.mktemp("elsewhere"), symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": home}))
    for each in needed((models["adapted/pmce"] / "requirements.txt").read_text().split()):
        for top in {file.parts[0] for file in each.files} - {"..", "__pycache__"}:
            if not (packages / top).exists():
                (packages / top).symlink_to(each.locate_file(top))
    (home / "bin/uvicorn").write_text('#!/bin/sh\nexec python -m uvicorn "$@"\n')
    (home / "bin/uvicorn").chmod(0o755)
    own = {"PATH": f"{home / 'bin'}{os.pathsep}{os.defpath}", "PYTHONPATH": ""}
    options = {"env": os.environ | own | {"XDG_CACHE_HOME": str(home / "cache")}, "cwd": home}
    assert subprocess.run(["python", "-c", "import dist_train"], **options).returncode
    return options


def test_a_model_is_served_where_dist_train_is_not_installed(models, elsewhere):
    url = f"http://127.0.0.1:{(port := free_port())}"
    command = ["python", "-m", "mlflow", "models", "serve", "-m", models["adapted/pmce"]]
    command += ["--env-manager=local", "--host=127.0.0.1", "--port", port]
    paths = [str(V1 / "speech.flac")]
    with serving(command, f"{url}/ping", **elsewhere):
        for asked in ({"inputs": paths}, {"dataframe_records": [{"path": paths[0]}]}):
            (row,) = ask(f"{url}/invocations", asked)["predictions"]
            assert row["text"] == HEARD["adapted/pmce"]["text"]


def test_the_requirements_suffice_for_every_kind_of_model(models, elsewhere):
    arguments = ["-c", PREDICT, V1 / "speech.flac", *models.values()]
    assert b"dist_train.zip" in subprocess.check_output(["python", *arguments], **elsewhere)


def test_an_installed_dist_train_comes_before_a_models_own(models):
    arguments = ["-c", PREDICT, V1 / "speech.flac", models["classifier/shapes"]]
    assert b"dist_train.zip" not in subprocess.check_output([sys.executable, *arguments])
