"""A cluster of several Ray nodes on loopback, with token authentication."""

import json
import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from dist_train.cluster.ray_session import LOCAL_ENVIRONMENT, QUIET_ENVIRONMENT
from dist_train.corpus.synthetic import write_synthetic_corpus
from dist_train.experiments.run import run_job
from tests.builders import dist_train, run_arguments, small_job
from tests.cluster.outcomes import assert_undisturbed
from tests.processes import free_port, running

pytestmark = pytest.mark.cluster

ROOT = Path(__file__).parents[2]
# Each needs more of a rebuilt shard: feature steps, lattices of an earlier model, a survey.
STAGES = [
    "stages.mmi.fmllr={}",
    "stages.mmi.criterion.regenerate_every=3",
    'stages.pmce={start="mmi", criterion="pmce", iterations=3}',
]
GPU_SCRIPT = """
import sys
from dist_train.cluster.pool import ClusterSettings
from dist_train.cluster.workers import open_pool
with open_pool(None, sys.argv[1], 9, "cuda", ClusterSettings(gpus_per_worker=1)) as pool:
    print(sorted(pool.each(lambda shard: __import__("os").environ["CUDA_VISIBLE_DEVICES"])))
"""


@contextmanager
def node(environment, **parameters):
    parameters["dashboard_agent_listen_port"] = free_port()
    command = [sys.executable, "-m", "tests.cluster.node", json.dumps(parameters)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, env=environment, cwd=ROOT) as process:
        assert "started\n" in iter(process.stdout.readline, "")
        yield


@pytest.fixture(scope="module")
def cluster():
    """A head without CPUs for workers, and three nodes with one each."""
    port = free_port()
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    environment = os.environ | LOCAL_ENVIRONMENT | QUIET_ENVIRONMENT | token
    address = f"127.0.0.1:{port}"

    def join(cpus, gpus):
        stack.enter_context(node(environment, gcs_address=address, num_cpus=cpus, num_gpus=gpus))

    with ExitStack() as stack:
        short = stack.enter_context(tempfile.TemporaryDirectory())  # for the sockets' paths
        head = {"gcs_server_port": port, "include_dashboard": False, "temp_dir": short}
        stack.enter_context(node(environment, **head, num_cpus=0, num_gpus=0))
        for gpus in (1, 1, 0):
            join(1, gpus)
        yield SimpleNamespace(address=address, environment=environment, join=join)


@pytest.fixture(scope="module")
def undisturbed(synthetic, tmp_path_factory):
    run_job(small_job(synthetic, *STAGES), out := tmp_path_factory.mktemp("calm"), workers=0)
    return out


def sabotaged(cluster, victim, criteria, corpus, out, *overrides, fan_in=8):
    arguments = [*run_arguments(corpus, out / "run", *STAGES, *overrides), "--workers=3"]
    command = [sys.executable, "-m", "tests.cluster.sabotaged", victim, out, criteria, str(fan_in)]
    command += [*arguments, "--address", cluster.address]
    options = {"capture_output": True, "text": True, "timeout": 400}
    return subprocess.run(command, env=cluster.environment, cwd=ROOT, check=False, **options)


def test_killed_actors_are_rebuilt_also_in_a_tree_of_sums(
    cluster, synthetic, undisturbed, tmp_path
):
    result = sabotaged(cluster, "actor", "mmi,pmce", synthetic, tmp_path, fan_in=2)
    assert result.returncode == 0, result.stderr
    assert "died; rebuilding its shard" in result.stderr
    assert {"mmi", "pmce"} < {each.name for each in tmp_path.iterdir()}
    assert_undisturbed(tmp_path / "run", undisturbed, ["ml", "mmi", "pmce"])


def test_a_killed_driver_resumes(cluster, synthetic, undisturbed, tmp_path):
    assert sabotaged(cluster, "driver", "mmi", synthetic, tmp_path).returncode == -9
    result = sabotaged(cluster, "driver", "none", synthetic, tmp_path)
    assert "mmi 2/5 resuming" in result.stderr
    assert_undisturbed(tmp_path / "run", undisturbed, ["ml", "mmi", "pmce"])


def test_each_worker_gets_a_gpu_of_its_own(cluster):
    command = [sys.executable, "-c", GPU_SCRIPT, cluster.address]
    # The two are the first GPUs of two nodes; the third node has none, and gets no worker.
    assert subprocess.check_output(command, env=cluster.environment, text=True) == "['0', '0']\n"


def test_what_the_cluster_lacks_is_refused(cluster, synthetic, tmp_path):
    arguments = [*run_arguments(synthetic, tmp_path, "device=cuda"), "--address", cluster.address]
    result = dist_train(*arguments, "--workers=3", env=cluster.environment)
    assert "3 workers need a CPU and 1 GPU on one node each" in result.stderr
    assert "the cluster has room for 2" in result.stderr


def test_more_workers_than_utterances(cluster, tmp_path):
    """Two of the three shards have nothing to train on."""
    write_synthetic_corpus(corpus := tmp_path / "corpus", speakers=3, utterances_each=1)
    run_job(small_job(corpus), tmp_path / "alone", workers=0)
    arguments = [*run_arguments(corpus, tmp_path / "many"), "--address", cluster.address]
    result = dist_train(*arguments, "--workers=50", env=cluster.environment)
    assert result.returncode == 0, result.stderr
    assert_undisturbed(tmp_path / "many", tmp_path / "alone", ["ml", "mmi"])


def test_a_job_can_wait_for_the_cluster_to_grow(cluster, synthetic, undisturbed, tmp_path):
    arguments = run_arguments(synthetic, tmp_path, "cluster.wait_for_autoscaling=true")
    arguments += ["--address", cluster.address, "--workers=4"]
    with running(*arguments, until="warning: waiting for", env=cluster.environment) as driver:
        cluster.join(cpus=2, gpus=0)
        printed = driver.communicate(timeout=300)[1]
        assert driver.returncode == 0, printed
    assert_undisturbed(tmp_path, undisturbed, ["ml"])
