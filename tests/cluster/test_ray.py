"""Real Ray, on loopback. Every process that is ended here was started here."""

import ipaddress
import os
import signal
import socket
import sys
import time
from contextlib import nullcontext
from types import SimpleNamespace

import psutil
import pyarrow as pa
import pytest
import torch

from dist_train.cluster import meter
from dist_train.cluster.pool import Change
from dist_train.cluster.ray_patches import UNTIL_THE_NODE_ENDS
from dist_train.cluster.workers import open_pool
from dist_train.common.errors import UserError
from dist_train.common.progress import watching
from dist_train.corpus.estimation import estimate_unigram
from dist_train.decoding.grammar import Grammar
from tests.builders import THREE_PHONES, assert_same_model, dist_train, run_arguments
from tests.processes import assert_ends_alone, assert_gone, running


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


def test_the_number_of_workers_does_not_change_the_model(synthetic, in_process, tmp_path):
    succeed(*run_arguments(synthetic, tmp_path, f"store={tmp_path}/store"), "--workers", 2)
    assert_same_training(in_process, tmp_path)


def test_an_address_where_nothing_listens_is_refused_at_once():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(UserError, match="cannot reach a Ray cluster"), open_pool(1, address, 9):
            pass


def assert_shows_progress(pool, seen):
    """The pass stays at a quarter until the driver has heard so, and its first worker dies."""

    def work(shard):
        if not (died := seen.with_name("died")).exists():
            died.touch()
            os._exit(1)
        meter.INTERVAL = 0
        meter.expect([SimpleNamespace(entry=SimpleNamespace(frames=4))])
        meter.advance([SimpleNamespace(entry=SimpleNamespace(frames=1))])
        for _ in range(1200):
            if seen.exists():
                return True
            time.sleep(0.05)
        return False

    with watching(lambda label: nullcontext(lambda share: share == 0.25 and seen.touch())):
        assert pool.total(work, label="working")


GRAMMAR = Grammar(THREE_PHONES, estimate_unigram([], map(str, range(30_000))), 0.5)


def assert_keeps_a_grammar(pool):
    """It stays in the shard, so a rebuilt worker must get it too."""

    def is_kept_and_shared(shard):
        array = GRAMMAR.language_model.ngrams.log_probability
        maps = (each for each in psutil.Process().memory_maps(False) if "plasma" in each.path)
        spans = (range(*(int(end, 16) for end in each.addr.split("-"))) for each in maps)
        shared = any(array.ctypes.data in span for span in spans)
        return shard.supervision is GRAMMAR, shared, array.flags.writeable and array.flags.aligned

    pool.each(lambda shard: setattr(shard, "supervision", GRAMMAR), Change.SUPERVISION)
    assert pool.each(is_kept_and_shared) == [(True, True, True)]


def test_a_local_pool_stays_on_loopback_reports_faults_and_ends(caplog, tmp_path):
    def refuse(shard):
        raise UserError("list:3: a fault")

    with open_pool(workers=999, address=None, utterances=1) as pool:
        assert "not 999" in caplog.text
        (worker,) = pool.each(lambda shard: os.getpid())
        assert pool.each(lambda shard: os.environ["RAY_USAGE_STATS_ENABLED"]) == ["0"]
        started = psutil.Process().children(recursive=True)
        assert not any("dashboard.py" in " ".join(process.cmdline()) for process in started)
        assert sum(UNTIL_THE_NODE_ENDS in process.cmdline() for process in started) == 2
        assert pool.each(lambda shard: (pa.array([1]), "pandas" in sys.modules)[1]) == [False]
        sockets = [each for process in started for each in process.net_connections()]
        hosts = {end.ip for each in sockets for end in (each.laddr, each.raddr) if end}
        assert hosts
        assert all(ipaddress.ip_address(h.removeprefix("::ffff:")).is_loopback for h in hosts), (
            hosts
        )

        with pytest.raises(UserError, match=r"^list:3: a fault$"):
            pool.each(refuse)
        assert_keeps_a_grammar(pool)
        os.kill(worker, signal.SIGKILL)
        assert pool.each(lambda shard: os.getpid()) != [worker]
        assert pool.each(lambda shard: shard.supervision.key) == [GRAMMAR.key]
        assert_shows_progress(pool, tmp_path / "seen")
        with pytest.raises(UserError, match="worker 1 keeps dying"):
            pool.each(lambda shard: os._exit(1))
    assert_gone(started)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_ended_driver_leaves_no_process(synthetic, tmp_path, ending):
    arguments = run_arguments(synthetic, tmp_path, "stages.ml.iterations=9999")
    with running(*arguments, "--workers=2", until="ml 2/") as driver:
        assert_ends_alone(driver, ending)


def test_a_gpu_job_on_a_machine_without_one_is_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(UserError, match="finds no GPU"), open_pool(None, None, 9, "cuda"):
        pass
