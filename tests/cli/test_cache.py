import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

from dist_train.cluster.workers import open_pool
from dist_train.common.errors import Problems
from dist_train.common.progress import report_nothing
from dist_train.corpus.store import Row, write_part
from dist_train.decoding.network import Network
from dist_train.decoding.network_cache import cached_network
from dist_train.training import cache_pruning
from tests.builders import small_job
from tests.cli.invoking import output, refusal

FORMATS = Path(__file__).parents[1] / "formats"
KEY = "0" * 32


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "dist-train/features"


def aged(path, days):
    for each in (path, *path.glob("*")):
        os.utime(each, (time.time() - days * 86400,) * 2)
    return path


def part(store, days):
    """Of a little over 100 kB."""
    write_part(
        str(path := store / f"{days:032}.arrow"), [Row("a", np.ones((2500, 10)), 0, None)], 10
    )
    return aged(path, days)


def network():
    return cached_network(KEY, lambda: Network(*np.zeros((len(Network._fields), 3))))


def files(folder):
    return {path for path in folder.rglob("*") if not path.is_dir()}


@pytest.mark.parametrize(
    ("options", "left"),
    [
        (["--older-than=30"], [1, 20]),
        (["--max-size=150kB"], [1]),
        (["--max-size=1GiB", "--older-than=0.5"], []),
        (["--all"], []),
    ],
)
def test_the_longest_unused_go_first_and_a_dry_run_only_tells(store, options, left):
    parts = {days: part(store, days) for days in (20, 1, 40)}
    assert "In all: 3 items, 30" in output("cache", "list")
    assert f"Would remove {3 - len(left)} item" in output("cache", "prune", "--dry-run", *options)
    assert files(store) == set(parts.values())
    assert f"Removed {3 - len(left)} item" in output("cache", "prune", *options)
    assert files(store) == {parts[days] for days in left}


def test_only_what_is_ours_is_removed(store, tmp_path):
    part(store, 9)
    shutil.copy(FORMATS / "v2/lattices.arrow", store / f"{KEY}.arrow")
    (store / f"{'1' * 32}.arrow").symlink_to(shutil.copy(part(store, 8), store / "mine.arrow"))
    for name in ("notes.txt", f"{KEY}.digests.json", f"{KEY}.spectra.arrow"):
        (store / name).write_text("mine")
    part(store / "inner", 9)
    (folder := store.with_name("networks") / f"v1-{KEY}").mkdir(parents=True)
    (folder / "notes.txt").touch()
    killed, writing = (store / f".{KEY}.arrow.{digit * 32}.partial" for digit in "ab")
    killed.touch(), writing.touch(), aged(killed, 2)
    before = files(tmp_path)
    output("cache", "prune", "--all")
    assert before - files(tmp_path) == {killed, store / f"{9:032}.arrow", store / f"{8:032}.arrow"}


def test_networks_are_pruned_by_their_last_use_unless_a_store_is_named(store):
    mapped = network()
    folder = aged(store.with_name("networks") / f"v1-{KEY}", 40)
    store.mkdir()
    assert "Removed 0" in output("cache", "prune", "--all", "--store", store)
    assert "Would remove 1" in output("cache", "prune", "--older-than=30", "--dry-run")
    network()
    assert "Removed 0" in output("cache", "prune", "--older-than=30")
    assert "networks" in output("cache", "prune", "--all")
    assert not list(folder.parent.iterdir())
    assert mapped.arcs.tolist() == network().arcs.tolist()


def test_a_running_job_keeps_its_parts_and_a_killed_one_does_not(store, synthetic, tmp_path):
    job = small_job(synthetic)

    def fill(pool):
        job.fill_store(job.read_corpus(), str(store), pool, tmp_path, report_nothing)

    with open_pool(0, None, 1) as pool:
        fill(pool)
    needed, unneeded = files(aged(store, 40)), part(store, 1)
    with open_pool(0, None, 1) as pool:
        fill(pool)
        assert "which a running job may need" in output("cache", "prune", "--all")
        (lease,) = store.glob(".*")
        assert (needed <= files(store), unneeded.exists()) == (True, False)
    assert not lease.exists()
    lease.touch()
    output("cache", "prune", "--all")
    assert not files(store)


def test_what_is_used_after_the_listing_is_kept(store):
    path = part(store, 40)
    listed = cache_pruning.list_cache(store, None)
    aged(path, 0)
    assert (len(listed), cache_pruning.remove(listed, Problems()), path.exists()) == (1, [], True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "say what to prune"),
        (["--all", "--older-than=3"], "say what to prune"),
        (["--older-than=-1"], "a number of days"),
        (["--older-than=nan"], "a number of days"),
        *((["--max-size", size], "like 500MB") for size in ("much", "1,5GB", "-1GB", "5 cows", "")),
        (["--all", "--store=s3://bucket/features"], "only a folder"),
        (["--all", "--store=nowhere"], "no such folder"),
        (["--all", "--store="], "no such folder"),
    ],
)
def test_bad_options_are_refused(store, options, message):
    path = part(store, 40)
    assert message in refusal("cache", "prune", *options)[1][0]
    assert path.exists()
