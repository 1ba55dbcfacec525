"""The files in infra/, against their schemas and the options of the commands that they call."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import ray
import typer
import yaml
from ray.scripts.scripts import start

from dist_train.cli.app import app
from dist_train.stages.registry import load_job

ROOT = Path(__file__).parents[2]
INFRA = ROOT / "infra"


def test_the_launcher_file_fits_rays_schema():
    schema = json.loads((Path(ray.__file__).parent / "autoscaler/ray-schema.json").read_text())
    jsonschema.validate(yaml.safe_load((INFRA / "ray-cluster.yaml").read_text()), schema)


@pytest.mark.parametrize("name", ["ray-cluster.yaml", "slurm.sh"])
def test_ray_starts_with_real_options_and_a_token(name):
    text = (INFRA / name).read_text()
    head, worker = (re.sub(r"\$\w+", "1", e) for e in re.findall(r"ray start ([^&\n]+)", text))
    assert start.make_context("start", shlex.split(head)).params["head"]
    assert start.make_context("start", shlex.split(worker)).params["address"]
    assert "RAY_AUTH_MODE=token" in text


def test_the_rayjob_has_valid_pods_and_a_valid_command():
    spec = yaml.safe_load((INFRA / "rayjob.yaml").read_text())["spec"]
    cluster, pinned = spec["rayClusterSpec"], (ROOT / "constraints.txt").read_text().split()
    assert f"ray=={cluster['rayVersion']}" in pinned
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}, **group["template"]}
        kubernetes_validate.validate(pod, kubernetes_validate.latest_version(), strict=True)
    _, name, *arguments = shlex.split(spec["entrypoint"].replace("/src", str(ROOT)))
    given = typer.main.get_command(app).commands[name].make_context(name, arguments).params
    assert load_job(Path(given["job_file"]), given["overrides"]).cluster.wait_for_autoscaling


def test_the_compose_file_fits_its_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec"]
    assert subprocess.run([*command, INFRA / "compose.yaml"], check=False).returncode == 0


def test_the_image_copies_what_exists():
    copies = re.findall(r"^COPY (.+) \S+$", (INFRA / "Dockerfile").read_text(), re.MULTILINE)
    assert [name for line in copies for name in line.split() if not (ROOT / name).exists()] == []
    assert copies


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_the_slurm_script_passes_shellcheck():
    assert subprocess.run(["shellcheck", INFRA / "slurm.sh"], check=False).returncode == 0
