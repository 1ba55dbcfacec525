"""Sweeps of the main job, on synthetic speech."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import optuna
import pytest

from dist_train.common.errors import UserError
from dist_train.common.progress import report_nothing
from dist_train.corpus import reading
from dist_train.experiments.run import run_job
from dist_train.experiments.sweeps.file import load_sweep
from dist_train.experiments.sweeps.running import run_sweep
from dist_train.experiments.sweeps.trials import Workbench
from dist_train.stages.registry import load_job
from dist_train.training import supervising
from tests.builders import QUICK_JOB, SMALL, assert_same_model, dist_train
from tests.experiments.jobs import ADAPTED_JOB, tracked_runs
from tests.processes import assert_ends_alone, free_port, running

SHIPPED = QUICK_JOB.with_name("sweeps")
WEAK = [*SMALL, "stages.ml.iterations=4", "frontend.cepstra=4", "corpus.held_out_share=0.3"]


def sweep_of(corpus, *overrides):
    return load_sweep(SHIPPED / "e_and_tau.toml", [f"corpus.path={corpus}", *WEAK, *overrides])


def written(folder, corpus, text, job=QUICK_JOB, changes=WEAK):
    (folder / "mine.toml").write_text(f"job = '{job}'\n{text}")
    return load_sweep(folder / "mine.toml", [f"corpus.path={corpus}", *changes])


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out, searches, search = tmp_path_factory.mktemp("sweep"), [], supervising._search

    def counted(shard, criterion, **rest):
        searches.append(criterion.name)
        return search(shard, criterion, **rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(supervising, "_search", counted)
        patch.setattr(reading, "_read_layout", reads := mock.Mock(wraps=reading._read_layout))
        results = run_sweep(sweep_of(synthetic, "trials=12", "experiment=sweep"), out, workers=0)
    return out, results, searches, reads.call_count


def test_a_sweep_reads_its_corpus_once(finished):
    assert finished[3] == 1


def test_only_keys_of_the_corpus_have_it_read_again(synthetic, tmp_path):
    sweep, bench = sweep_of(synthetic), Workbench(tmp_path, report_nothing)
    changes = (
        {},
        {"frontend.cepstra": 5},
        {"model.silence_states": 1},
        {"corpus.unknown_words": "filler"},
    )
    first, *others = (bench.read(sweep.job(each))[0] for each in changes)
    assert [each is first for each in others] == [True, True, False]


def test_trials_share_the_baseline_and_its_lattices_and_some_are_pruned(finished):
    _, results, searches, _ = finished
    assert searches == ["ml", "mmi"]
    assert {each["state"] for each in results["trials"]} == {"complete", "pruned"}


def test_the_winner_is_best_on_dev_and_alone_meets_the_test_set(finished):
    out, results, *_ = finished
    best = min(each["dev_error"] for each in results["trials"] if each["state"] == "complete")
    assert results["winner"]["dev_error"] == results["stages"]["mmi"]["dev"]["wer"] == best
    assert {path.parent.parent.name for path in out.rglob("test.*")} == {"best"}
    assert all((out / name).stat().st_size for name in ("history.png", "importance.png"))


def test_the_best_job_file_trains_the_winner_again(finished, tmp_path):
    run_job(load_job(finished[0] / "best.toml", ["experiment=again"]), tmp_path, workers=0)
    assert_same_model(tmp_path / "mmi/model", finished[0] / "best/mmi/model")


def test_each_trial_is_a_child_run(finished):
    by_name = {run.info.run_name: run for run in tracked_runs("sweep")[1]}
    for trial in finished[1]["trials"]:
        tags, params = (
            getattr(by_name[f"trial {trial['number']}"].data, k) for k in ("tags", "params")
        )
        assert tags["mlflow.parentRunId"] == by_name["e_and_tau"].info.run_id
        assert tags["trial"] == trial["state"]
        assert float(params["optimizer.tau"]) == trial["values"]["stages.mmi.optimizer.tau"]


def test_a_sweep_takes_more_trials_but_no_other_search(finished, synthetic, tmp_path):
    out = shutil.copytree(finished[0], tmp_path / "out")
    trials = run_sweep(sweep_of(synthetic, "trials=13"), out, workers=0)["trials"]
    assert (trials[:12], len(trials)) == (finished[1]["trials"], 13)
    with pytest.raises(UserError, match="holds a sweep of another job, search or corpus"):
        run_sweep(sweep_of(synthetic, "stages.mmi.iterations=2"), out, workers=0)


@pytest.mark.parametrize("group", ["means", "variances"])
def test_a_trial_that_diverges_fails_alone(synthetic, tmp_path, group):
    text = f"""stage = "mmi"
    trials = 6
    fixed.stages.mmi.optimizer = "rprop"
    search."stages.mmi.optimizer.ratios.{group}" = [1, 1e9]
    """
    trials = run_sweep(written(tmp_path, synthetic, text), tmp_path / "out", workers=0)["trials"]
    outcomes = {(*each["values"].values(), each["state"] == "failed") for each in trials}
    assert outcomes == {(1, False), (1e9, True)}
    assert all("diverged" in each["failure"] for each in trials if each["state"] == "failed")


@pytest.mark.parametrize(
    ("job", "stage", "search"),
    [
        ("detectors", "means", "frontend.cepstra = { low = 4, high = 5, integers = true }"),
        ("words", "me", 'stages.me.optimizer.groups = [["means"], ["weights"]]'),
        ("words", "duration", "stages.detectors.word_detectors.cohorts = [1, 2]"),
        ("../../jobs/fsdd_dfe", "kmeans", "classifier.prototypes = [1, 2]"),
    ],
)
def test_any_key_of_any_kind_of_job_can_be_searched(synthetic, tmp_path, job, stage, search):
    text, path = (
        f"stage = '{stage}'\ntrials = 2\n[search]\n{search}",
        ADAPTED_JOB.parent / f"{job}.toml",
    )
    sweep = written(tmp_path, synthetic, text, path, [])
    results = run_sweep(sweep, tmp_path / "out", workers=0)
    entry = results["stages"][stage]
    assert entry["dev"][entry["metric"]] in (
        e := results["winner"]["dev_error"],
        pytest.approx(100 - e),
    )
    assert entry["test"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stage='mmi'\nsearch.stages.mmi.optimizer.tua=[1,2]", "did you mean 'tau'?"),
        ("stage='mmi'\nsearch.stages.mmi.optimizer.tau={low=-1,high=2}", "greater than or equal"),
        ("stage='mmi'\nsearch.stages.mmi.optimizer.tau={low=3,high=2}", "needs low < high"),
        ("stage='mmi'\nsearch.stages.mmi.iterations={low=1,high=2}", "integers = true"),
        ("stage='ml'\nsearch.stages.mmi.optimizer.tau=[1,2]", "has no effect on the stage 'ml'"),
        ("stage='mim'\nsearch.frontend.cepstra=[4,5]", "did you mean 'mmi'?"),
        ("stage='ml'\ntrails=3\nsearch.frontend.cepstra=[4,5]", "mine.toml:3: trails: unknown key"),
    ],
)
def test_a_faulty_sweep_is_refused_before_any_training(synthetic, tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        run_sweep(written(tmp_path, synthetic, text), tmp_path / "out", workers=0)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("path", sorted(SHIPPED.iterdir()), ids=lambda path: path.stem)
def test_a_shipped_sweep_fits_its_job(path):
    sweep = load_sweep(path, [])
    for key, own in sweep.settings.search.items():
        assert sweep.job({key: own.low}) != sweep.job({key: own.high})


@pytest.fixture
def postgres():
    """A server of our own. It refuses to run as root."""
    found = [shutil.which("initdb"), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    if not (initdb := next(filter(None, found), None)):
        pytest.skip("needs PostgreSQL's server programs")
    user, port = "nobody" if os.geteuid() == 0 else None, free_port()
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        own = {"user": user, "cwd": folder, "check": True, "stdout": subprocess.DEVNULL}
        subprocess.run([initdb, "--username=study", "--auth=trust", "--no-sync", "data"], **own)
        control = [Path(initdb).with_name("pg_ctl"), "--pgdata=data", "--log=log"]
        subprocess.run([*control, "start", "-o", f"-h 127.0.0.1 -p {port} -k {folder}"], **own)
        yield f"postgresql+psycopg://study@127.0.0.1:{port}/postgres"
        subprocess.run([*control, "stop", "--mode=immediate"], **own)


@pytest.mark.cluster
def test_parallel_trials_survive_a_kill_and_ctrl_c_on_postgresql(synthetic, tmp_path, postgres):
    settings = [f"corpus.path={synthetic}", *WEAK, "trials=16"]
    arguments = ["sweep", SHIPPED / "e_and_tau.toml", "--out", tmp_path, "--storage", postgres]
    arguments += [f"--set={each}" for each in settings]
    for ending in (signal.SIGKILL, signal.SIGINT):
        with running(*arguments, "--workers=2", until="trials ") as driver:
            assert "dev error" in driver.stderr.readline() + driver.stderr.readline()
            assert_ends_alone(driver, ending)
    result = dist_train(*arguments, "--workers=0")
    assert result.returncode == 0, result.stderr
    name = json.loads((tmp_path / "sweep.json").read_text())["study"]
    trials = optuna.load_study(study_name=name, storage=postgres).trials
    assert {each.state.name for each in trials} <= {"COMPLETE", "PRUNED"}
    assert len({tuple(each.params.values()) for each in trials}) == len(trials) == 16
    assert not (tmp_path / "study.db").exists()
