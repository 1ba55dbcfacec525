"""Real Ray, on loopback. Every process that is ended here was started here."""

import ipaddress
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from dist_train.cluster.workers import open_pool
from dist_train.common.errors import UserError
from tests.builders import assert_same_model, dist_train, run_arguments

HEAD = """
import sys, ray
from dist_train.cluster.ray_session import local_ray
with local_ray(2):
    print(ray.get_runtime_context().gcs_address, flush=True)
    sys.stdin.read()
"""


def succeed(*arguments):
    result = dist_train(*arguments)
    assert result.returncode == 0, result.stderr
    return result


@pytest.fixture(scope="module")
def in_process(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("in_process")
    succeed(*run_arguments(synthetic, out), "--workers", 0)
    return out


def assert_same_training(one, other):
    for stage in ("ml", "mmi"):
        assert_same_model(one / stage / "model", other / stage / "model")
        assert (one / stage / "test.hyp.trn").read_text() == (
            other / stage / "test.hyp.trn"
        ).read_text()


@pytest.mark.parametrize("workers", [1, 2])
def test_the_number_of_workers_does_not_change_the_model(synthetic, in_process, tmp_path, workers):
    succeed(*run_arguments(synthetic, tmp_path, f"store={tmp_path}/store"), "--workers", workers)
    assert_same_training(in_process, tmp_path)


def test_joins_a_running_cluster(synthetic, in_process, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HEAD], **pipes) as head:
        arguments = [
            *run_arguments(synthetic, tmp_path),
            "--address",
            head.stdout.readline().strip(),
        ]
        refused = dist_train(*arguments, "--workers", 3)
        assert "3 workers need a CPU each; the cluster has 2 free" in refused.stderr
        succeed(*arguments)
    assert_same_training(in_process, tmp_path)


def test_an_address_where_nothing_listens_is_refused_at_once():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(UserError, match="cannot reach a Ray cluster"), open_pool(1, address, 9):
            pass


def test_a_local_pool_stays_on_loopback_reports_faults_and_ends(caplog):
    def refuse(shard):
        raise UserError("list:3: a fault")

    with open_pool(workers=999, address=None, utterances=1) as pool:
        assert "not 999" in caplog.text
        (worker,) = pool.each(lambda shard: os.getpid())
        assert pool.each(lambda shard: os.environ["RAY_USAGE_STATS_ENABLED"]) == ["0"]
        started = psutil.Process().children(recursive=True)
        assert not any("dashboard.py" in " ".join(process.cmdline()) for process in started)
        sockets = [each for process in started for each in process.net_connections()]
        hosts = {end.ip for each in sockets for end in (each.laddr, each.raddr) if end}
        assert hosts
        assert all(ipaddress.ip_address(h.removeprefix("::ffff:")).is_loopback for h in hosts), (
            hosts
        )

        with pytest.raises(UserError, match=r"^list:3: a fault$"):
            pool.each(refuse)
        os.kill(worker, signal.SIGKILL)
        with pytest.raises(UserError, match="a worker died"):
            pool.each(lambda shard: None)
    _, alive = psutil.wait_procs(started, timeout=30)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)
