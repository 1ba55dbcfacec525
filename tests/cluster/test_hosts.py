"""A head and three nodes with no folder in common, and jobs that `submit` sends from a fifth host.

Ray's own health checks keep their defaults.
"""

import json
import os
import re
import secrets
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from dist_train.cluster.ray_session import LOOPBACK_ENVIRONMENT, NO_RECORDS, QUIET_ENVIRONMENT
from dist_train.cluster.submission import QUIET_SECONDS
from dist_train.experiments.run import run_job
from tests.builders import COMMAND, QUICK_JOB, SMALL, small_job
from tests.cluster.hosts import PIPES, ROOT, Network
from tests.cluster.outcomes import assert_undisturbed

pytestmark = pytest.mark.cluster

CPUS = 3  # of a node. Its shards in turn would take three rebuilds, and nine workers sum by a tree.
CUT_SECONDS = 60
# Open connections hear nothing more, and new ones are refused.
REFUSE_ALL = """
table inet refuse {
    chain in { type filter hook input priority 0; iifname "switch" drop; }
    chain out { type filter hook output priority 0; oifname "switch" reject with tcp reset; }
}
"""
PACE = ["stages.mmi.criterion.name=paced", "stages.mmi.criterion.pass_seconds=0.5"]
PACE += ["stages.mmi.criterion.search_seconds=4"]
# A rebuilt shard needs the speakers' transforms, and the lattices of the first model.
STAGES = [
    "stages.mmi.fmllr={}",
    "stages.mmi.iterations=12",
    "stages.mmi.criterion.regenerate_every=10",
]


class Cluster:
    def __init__(self, network):
        self.network, self.user, self.head = network, network.user, network.add_host()
        self.dashboard = f"http://{self.head.ip}:8265"
        dashboard = {
            "include_dashboard": True,
            "dashboard_host": self.head.ip,
            "dashboard_port": 8265,
        }
        self._start_ray(self.head, num_cpus=0, gcs_server_port=6379, **dashboard)
        (self.head.folder / "ray/ray_current_cluster").write_text(f"{self.head.ip}:6379")
        self.nodes = [self._new_node() for _ in range(3)]

    def _new_node(self):
        host = self.network.add_host()
        self._start_ray(host, num_cpus=CPUS, gcs_address=f"{self.head.ip}:6379")
        return host

    def _start_ray(self, host, **parameters):
        parameters |= {
            "node_ip_address": host.ip,
            "num_gpus": 0,
            "dashboard_agent_listen_port": 52365,
        }
        node = host.start(
            sys.executable, "-m", "tests.cluster.node", json.dumps(parameters), **PIPES
        )
        assert "started\n" in iter(node.stdout.readline, "")

    def replace(self, node):
        node.kill()
        self.nodes[self.nodes.index(node)] = self._new_node()

    def submitting(self, *settings, file=QUICK_JOB):
        where = ["--address", self.dashboard, "--folder", self.head.home]
        return [COMMAND, "submit", file, *where, *(f"--set={each}" for each in settings)]


@pytest.fixture(scope="module")
def cluster(synthetic):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    # Each node is told its address, and the first of these keeps Ray from probing for one.
    environment |= LOOPBACK_ENVIRONMENT | NO_RECORDS | QUIET_ENVIRONMENT
    environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    environment["PYTHONPATH"] = f"{ROOT}{os.pathsep}{Path(__file__).with_name('paced')}"
    with tempfile.TemporaryDirectory() as homes:  # short, for the paths of Ray's sockets
        environment["MLFLOW_TRACKING_URI"] = f"sqlite:///{homes}/mlflow.db"
        with closing(Network(Path(homes), environment)) as network:
            cluster = Cluster(network)
            shutil.copytree(synthetic, cluster.head.folder / "corpus")
            yield cluster


@pytest.fixture(scope="module")
def undisturbed(synthetic, tmp_path_factory):
    run_job(small_job(synthetic, *STAGES), out := tmp_path_factory.mktemp("calm"), workers=0)
    return out


class Job:
    """A submitted job, and when it showed each line."""

    def __init__(self, user, command):
        self.process = user.start(*command, **PIPES, stderr=subprocess.STDOUT)
        self.lines = []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self.process.stdout:
            self.lines.append((time.monotonic(), line))

    @property
    def printed(self):
        return "".join(line for _, line in self.lines)

    def wait_for(self, find):
        for _ in range(6000):
            if found := find():
                return found
            assert self._reader.is_alive(), self.printed
            time.sleep(0.05)
        raise AssertionError(self.printed)

    def reached(self, iteration):
        line = f"mmi {iteration}/"
        return self.wait_for(lambda: [when for when, e in self.lines if e.startswith(line)])[0]

    def busy_worker(self, node):
        """The id, on its node, of the worker with the most utterances, once it has begun one."""
        log = node.folder / "evaluated"
        ((worker, _),) = Counter((known := log.read_text()).split()[-40:]).most_common(1)
        self.wait_for(lambda: worker in log.read_text()[len(known) :].split())
        return worker

    def finish(self):
        self._reader.join(600)
        assert self.process.wait(10) == 0, self.printed


def test_the_hosts_share_no_folder_and_have_no_way_out(cluster):
    node = cluster.nodes[0]
    assert cluster.head.run("test", "-d", cluster.head.home / "corpus").returncode == 0
    assert node.run("find", node.home, "-name", "corpus").stdout == ""
    for host in (cluster.user, cluster.head, *cluster.nodes):
        routes = host.run("ip", "route").stdout.splitlines()
        assert [route.split()[0] for route in routes] == ["10.77.0.0/24"]


def test_a_network_trains_across_hosts_and_outlasts_one_that_freezes(cluster):
    network = 'network={layers=1, width=32}, criterion="lf_mmi", optimizer={batch_frames=400}'
    stage = f'stages.mmi={{start="ml", iterations=4, dev_every=0, {network}}}'
    command = cluster.submitting("corpus.path=corpus", *SMALL[:2], stage)
    job = Job(cluster.user, [*command, "--out=network", f"--workers={2 * CPUS + 1}"])
    victim = cluster.nodes[0]  # so many workers need every node
    try:
        job.reached(2)
        victim.freeze()
        job.finish()
    finally:
        cluster.replace(victim)
    assert re.search("begin the epoch again|rebuilding its shard", job.printed), job.printed
    result = json.loads((cluster.head.folder / "network/mmi/result.json").read_text())
    assert result["objective"][-1] > result["objective"][0]


@pytest.mark.parametrize("fault", ["kill", "cut_off", "freeze"])
def test_a_lost_node_costs_about_one_rebuild_and_leaves_the_model_alone(
    cluster, undisturbed, fault
):
    """One shard's rebuild is measured in the same run, by killing a single worker."""
    command = cluster.submitting("corpus.path=corpus", *SMALL, *STAGES, *PACE)
    command.append("--set=cluster.wait_for_autoscaling=true")  # although nothing scales
    job = Job(cluster.user, [*command, f"--out={fault}", f"--workers={3 * CPUS}"])
    victim = cluster.nodes[0]
    try:
        job.reached(3)
        victim.must("sh", "-c", f"kill -KILL {job.busy_worker(victim)}")
        job.reached(6)
        job.busy_worker(victim)
        getattr(victim, fault)()
        if fault == "cut_off":
            time.sleep(CUT_SECONDS)
            assert job.process.poll() is None, job.printed  # it should see the node come back
            victim.reconnect()
        if fault == "kill":  # a new node comes before the next search
            job.wait_for(lambda: "no CPU is free" in job.printed)
            cluster.replace(victim)
        job.finish()
    finally:
        if victim in cluster.nodes:
            cluster.replace(victim)
    if fault == "kill":
        assert job.printed.count("has a CPU of its own again") == CPUS, job.printed
    assert_undisturbed(cluster.head.folder / fault, undisturbed, ["ml", "mmi"])
    assert len(set(re.findall(r"worker (\d) .*; rebuilding", job.printed))) == CPUS, job.printed

    calm = (job.reached(3) - job.reached(1)) / 2  # of an iteration
    rebuild, loss = (job.reached(struck + 3) - job.reached(struck) - 3 * calm for struck in (3, 6))
    print(f"\n{fault}: the node cost {loss:.0f} s, {loss / rebuild:.2f} times one shard's rebuild")
    assert loss < 2 * rebuild, job.printed


def test_the_output_is_shown_once_although_the_connection_breaks(cluster):
    command = cluster.submitting("corpus.path=corpus", *SMALL, *PACE[:2])
    job = Job(cluster.user, [*command, "--out=reset", f"--workers={3 * CPUS}"])
    job.reached(1)
    cluster.user.must("nft", "--file", "-", given=REFUSE_ALL)
    time.sleep(2 * QUIET_SECONDS)
    assert "test WER" not in job.printed
    cluster.user.must("nft", "delete", "table", "inet", "refuse")
    job.finish()
    assert [job.printed.count(each) for each in ("ml 1/", "mmi 3/", "test WER")] == [1, 1, 1]


def test_a_stranger_is_refused(cluster):
    result = cluster.user.run(*cluster.submitting(), variables={"RAY_AUTH_TOKEN": "0" * 64})
    assert (result.returncode, "Traceback" in result.stdout) == (1, False)
    assert "uthentication" in result.stdout


def test_a_sweep_is_tracked_and_stored_where_the_user_says(cluster):
    (cluster.user.folder / "sweep.toml").write_text(
        f'job = "{QUICK_JOB}"\nstage = "mmi"\ntrials = 2\n'
        "[search]\nstages.mmi.optimizer.e = {low = 1.0, high = 4.0}\n"
    )
    home = cluster.head.home
    variables = {"MLFLOW_TRACKING_URI": f"sqlite:///{home}/mine.db"}
    variables["OPTUNA_STORAGE"] = f"sqlite:///{home}/studies.db"
    command = cluster.submitting("corpus.path=corpus", *SMALL, file=home / "sweep.toml")
    result = cluster.user.run(*command, "--out=it's $HOME", "--workers=1", variables=variables)
    assert result.returncode == 0, result.stdout
    assert (cluster.head.folder / "it's $HOME/sweep.json").exists()
    for name, table in (("mine.db", "runs"), ("studies.db", "trials")):
        with closing(sqlite3.connect(cluster.head.folder / name)) as database:
            assert database.execute(f"SELECT count(*) FROM {table}").fetchone()[0] >= 2
