"""A cluster of several Ray nodes on loopback, with token authentication."""

import json
import os
import secrets
import shutil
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
from tests.builders import QUICK_JOB, SMALL, assert_same_model, dist_train, run_arguments, small_job
from tests.processes import free_port, running

ROOT = Path(__file__).parents[2]
# Each needs more of a rebuilt shard: feature steps, lattices of an earlier model, a survey.
STAGES = [
    "stages.mmi.fmllr={}",
    "stages.mmi.criterion.regenerate_every=3",
    'stages.pmce={start="mmi", criterion="pmce", iterations=3}',
]
QUICK_TO_MOURN = {"RAY_health_check_period_ms": "1000", "RAY_health_check_failure_threshold": "3"}
GPU_SCRIPT = """
import sys
from dist_train.cluster.pool import ClusterSettings
from dist_train.cluster.workers import open_pool
with open_pool(None, sys.argv[1], 9, "cuda", ClusterSettings(gpus_per_worker=1)) as pool:
    print(sorted(pool.each(lambda shard: __import__("os").environ["CUDA_VISIBLE_DEVICES"])))
"""


@contextmanager
def node(environment, hidden, **parameters):
    """It does not see into the folder `hidden`."""
    parameters["dashboard_agent_listen_port"] = free_port()
    command = [sys.executable, "-m", "tests.cluster.node", json.dumps(parameters)]
    if hidden:
        script = 'mount -t tmpfs none "$0" && exec "$@"'
        command = ["unshare", "--mount", "sh", "-c", script, hidden, *command]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, env=environment, cwd=ROOT) as process:
        assert "started\n" in iter(process.stdout.readline, "")
        yield


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A head without CPUs for workers, and three nodes with one each."""
    port, dashboard, private = free_port(), free_port(), tmp_path_factory.mktemp("private")
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    environment = os.environ | LOCAL_ENVIRONMENT | QUIET_ENVIRONMENT | token | path | QUICK_TO_MOURN
    probe = ["unshare", "--mount", "mount", "-t", "tmpfs", "none", private]
    hides = shutil.which("unshare") and not subprocess.run(probe, check=False).returncode
    address = f"127.0.0.1:{port}"

    def join(cpus, gpus, hidden=None):
        stack.enter_context(
            node(environment, hidden, gcs_address=address, num_cpus=cpus, num_gpus=gpus)
        )

    with ExitStack() as stack:
        short = stack.enter_context(tempfile.TemporaryDirectory())  # for the sockets' paths
        head = {"gcs_server_port": port, "dashboard_port": dashboard, "include_dashboard": True}
        stack.enter_context(node(environment, None, **head, temp_dir=short, num_cpus=0, num_gpus=0))
        Path(short, "ray_current_cluster").write_text(address)  # as `ray start` does
        for gpus in (1, 1, 0):
            join(1, gpus, hides and private)
        yield SimpleNamespace(
            address=address,
            dashboard=f"http://127.0.0.1:{dashboard}",
            environment=environment,
            private=private if hides else None,
            join=join,
        )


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


def assert_undisturbed(out, undisturbed, stages=("ml", "mmi", "pmce")):
    """An objective is a sum over all utterances, so it shows one that is lost or counted twice."""
    found, expected = (
        json.loads((each / "results.json").read_text()) for each in (out, undisturbed)
    )
    for stage in stages:
        assert_same_model(out / stage / "model", undisturbed / stage / "model")
        for key in ("objective", "train", "dev", "test"):
            assert found["stages"][stage][key] == expected["stages"][stage][key]


def test_killed_actors_are_rebuilt_also_in_a_tree_of_sums(
    cluster, synthetic, undisturbed, tmp_path
):
    result = sabotaged(cluster, "actor", "mmi,pmce", synthetic, tmp_path, fan_in=2)
    assert result.returncode == 0, result.stderr
    assert "died; rebuilding its shard" in result.stderr
    assert {"mmi", "pmce"} < {each.name for each in tmp_path.iterdir()}
    assert_undisturbed(tmp_path / "run", undisturbed)


def test_a_killed_driver_resumes(cluster, synthetic, undisturbed, tmp_path):
    assert sabotaged(cluster, "driver", "mmi", synthetic, tmp_path).returncode == -9
    result = sabotaged(cluster, "driver", "none", synthetic, tmp_path)
    assert "mmi 2/5 resuming" in result.stderr
    assert_undisturbed(tmp_path / "run", undisturbed)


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


def test_a_submitted_job_runs_on_the_head_node(cluster, synthetic, undisturbed, tmp_path):
    settings = [f"--set={each}" for each in (f"corpus.path={synthetic}", *SMALL)]
    arguments = [
        "submit",
        QUICK_JOB,
        "--address",
        cluster.dashboard,
        "--folder",
        tmp_path,
        *settings,
    ]
    stranger = dist_train(*arguments, env=cluster.environment | {"RAY_AUTH_TOKEN": "0" * 64})
    assert (stranger.returncode, "Traceback" in stranger.stderr) == (1, False)
    assert "uthentication" in stranger.stderr
    result = dist_train(*arguments, "--out=it's $HOME", "--workers=1", env=cluster.environment)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "test WER" in result.stdout
    assert_undisturbed(tmp_path / "it's $HOME", undisturbed, ["ml"])


def test_a_killed_node_has_its_shard_sent_to_another(cluster, synthetic, undisturbed, tmp_path):
    """Where the system allows, no node but the driver's has the corpus or the store."""
    folder = cluster.private or tmp_path
    corpus = shutil.copytree(synthetic, folder / "corpus")
    result = sabotaged(cluster, "node", "mmi", corpus, tmp_path, f"store={folder}/store")
    assert result.returncode == 0, result.stderr
    assert "no CPU is free, so its shard shares one" in result.stderr
    assert_undisturbed(tmp_path / "run", undisturbed)


def test_a_job_can_wait_for_the_cluster_to_grow(cluster, synthetic, undisturbed, tmp_path):
    arguments = run_arguments(synthetic, tmp_path, "cluster.wait_for_autoscaling=true")
    arguments += ["--address", cluster.address, "--workers=4"]
    with running(*arguments, until="warning: waiting for", env=cluster.environment) as driver:
        cluster.join(cpus=2, gpus=0)
        printed = driver.communicate(timeout=300)[1]
        assert driver.returncode == 0, printed
    assert_undisturbed(tmp_path, undisturbed, ["ml"])
