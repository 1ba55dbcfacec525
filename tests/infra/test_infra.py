"""The files in infra/, against their schemas and the options of the commands that they call."""

import json
import os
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


def closed(schema):
    """Kubernetes drops a field that its schema does not name, so here that is an error."""
    if not isinstance(schema, dict):
        return schema
    own = {key: closed(each) for key, each in schema.items()}
    is_open = own.get("x-kubernetes-preserve-unknown-fields") or own.get("type") != "object"
    return own if is_open or "properties" not in own else {"additionalProperties": False} | own


def test_the_rayjob_fits_kuberays_schema():
    if not (path := os.environ.get("KUBERAY_CRD")):
        pytest.skip("set KUBERAY_CRD to KubeRay's ray.io_rayjobs.yaml")
    job = yaml.safe_load((INFRA / "rayjob.yaml").read_text())
    definition = yaml.safe_load(Path(path).read_text())["spec"]
    versions = {f"{definition['group']}/{each['name']}": each for each in definition["versions"]}
    schema = closed(versions[job["apiVersion"]]["schema"]["openAPIV3Schema"])
    assert job["kind"] == definition["names"]["kind"]
    jsonschema.validate(job, schema)
    job["spec"]["rayClusterSpec"]["authOption"] = {}
    with pytest.raises(jsonschema.ValidationError, match="authOption"):
        jsonschema.validate(job, schema)


def test_the_image_has_the_programs_that_the_launcher_calls():
    source = (Path(ray.__file__).parent / "autoscaler/_private/command_runner.py").read_text()
    called = set(re.findall(r'(?:ssh|command) = \["(\w+)"', source))
    packages = re.findall(r"apt-get install (.*)", (INFRA / "Dockerfile").read_text())[0].split()
    assert "ssh" in called
    assert {"openssh-client" if e in ("ssh", "scp") else e for e in called} <= set(packages)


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
