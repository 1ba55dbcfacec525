"""Sweeps with folds, with several drivers, and with a store or a database that is not there."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from optuna.trial import TrialState

from dist_train.cluster.shard import Shard
from dist_train.common import uris
from dist_train.common.errors import SurroundingsError, UserError
from dist_train.experiments.run import run_job
from dist_train.experiments.sweeps import running, study
from dist_train.experiments.sweeps.file import SweepSettings
from dist_train.experiments.sweeps.running import run_sweep
from dist_train.experiments.sweeps.study import Study, TrialLostError
from dist_train.stages.registry import load_job
from tests.builders import assert_same_model
from tests.cli.invoking import output
from tests.experiments.jobs import dead_port, logged, transcripts
from tests.experiments.sweeps.test_sweep import sweep_of

SETTINGS = SweepSettings(job=Path("job"), stage="ml", trials=2, search={"x": {"low": 0, "high": 1}})


def brief(corpus, *overrides):
    return sweep_of(corpus, "trials=2", "stages.mmi.iterations=1", *overrides)


def test_with_folds_no_speaker_who_chooses_is_tested_on(synthetic, tmp_path):
    out = tmp_path / "out"
    results = run_sweep(brief(synthetic, "corpus.folds=2", "experiment=folds"), out, workers=0)
    entry, folds = results["stages"]["mmi"], sorted(out.glob("best/_folds/*/mmi"))
    assert len(entry["folds"]) == 2
    assert results["winner"]["dev_error"] == pytest.approx(entry["dev"]["wer"])
    assert {path.relative_to(out).parts[0] for path in out.rglob("test.*")} == {"best"}
    dev = {key for fold in folds for key in transcripts(fold / "dev.ref.trn")}
    test = set(transcripts(out / "best/mmi/test.ref.trn"))
    assert len(dev) + len(test) == len(dev | test) == 48
    assert not any(key.startswith("speaker00") for key in dev), "the corpus's own test speaker"

    run_job(load_job(out / "best.toml", ["experiment=again"]), tmp_path / "again", workers=0)
    assert_same_model(tmp_path / "again/_folds/2/mmi/model", folds[1] / "model")
    output("log", out, "--experiment=folds afterwards")
    assert logged("folds afterwards") == logged("folds")
    with pytest.raises(UserError, match="shared_dev: must be true"):
        brief(synthetic, "corpus.folds=2", "corpus.shared_dev=false")


def test_a_store_that_cannot_be_read_fails_no_trial(synthetic, tmp_path, monkeypatch):
    failures, mapped, features = [], uris.mapped, Shard.features

    def flaky(uri):
        if failures:
            raise failures.pop()
        return mapped(uri)

    def reopening(shard, example):
        if failures:
            shard.parts.clear()
        return features(shard, example)

    def failing(count):
        def report(task, done, total, note=""):
            if task == "trials" and done < total:
                failures[:] = [OSError("timed out")] * count

        return report

    monkeypatch.setattr(uris, "mapped", flaky)
    monkeypatch.setattr(Shard, "features", reopening)
    monkeypatch.setattr(running, "PAUSES", (0, 0))
    with pytest.raises(SurroundingsError, match="timed out"):
        run_sweep(brief(synthetic), tmp_path, workers=0, report=failing(3))
    trials = run_sweep(brief(synthetic), tmp_path, workers=0, report=failing(2))["trials"]
    assert [each["state"] for each in trials] == ["complete"] * 2


def test_a_sweep_resumes_only_on_its_own_study(synthetic, tmp_path):
    out, storage = tmp_path / "out", f"sqlite:///{tmp_path}/shared.db"
    first = run_sweep(brief(synthetic), out, workers=0, storage=storage)
    assert run_sweep(brief(synthetic), out, workers=0)["trials"] == first["trials"]

    def refused(message, storage=None, recorded=first["storage"]):
        older = {key: value for key, value in first.items() if key not in ("storage", "mlflow")}
        text = json.dumps({"version": 2} | older | ({"storage": recorded} if recorded else {}))
        (out / "sweep.json").write_text(text)
        with pytest.raises(UserError, match=message) as error:
            run_sweep(brief(synthetic), out, workers=0, storage=storage)
        assert (out / "sweep.json").read_text() == text
        return str(error.value)

    refused("its trials are in sqlite:.*shared.db", f"sqlite:///{tmp_path}/other.db")
    refused("in the database that it was started with", recorded=None)
    refused("whose secret is not stored", recorded="postgresql://***@127.0.0.1/db")
    assert not (out / "study.db").exists()
    Study(SETTINGS, first["study"], None, out)  # as an earlier release left one
    refused("lists trials that the study in .* lacks", recorded=None)
    with dead_port() as port:
        dead = f"postgresql+psycopg://me:Hun@7er@127.0.0.1:{port}/db"
        assert "7er" not in refused(f"port {port} failed", dead)
    other = brief(synthetic, "stages.mmi.iterations=2", f"study={first['study']}")
    with pytest.raises(UserError, match="is of another job, search or corpus"):
        run_sweep(other, tmp_path / "other", workers=0, storage=storage)


def test_two_drivers_divide_the_trials_and_finish_those_of_a_third(
    synthetic, tmp_path, monkeypatch
):
    monkeypatch.setattr(running, "POLL", 0.1)
    sweep, storage = brief(synthetic, "trials=4"), f"sqlite:///{tmp_path}/shared.db"
    stopping = mock.patch.object(Study, "prunes", side_effect=KeyboardInterrupt)
    with stopping, pytest.raises(KeyboardInterrupt):
        run_sweep(sweep, tmp_path / "stopped", workers=0, storage=storage)
    both_have_one, finish, met = threading.Barrier(2, timeout=300), Study.finish, set()

    def finish_together(own, *arguments):
        if own not in met:
            met.add(own)
            both_have_one.wait()
        finish(own, *arguments)

    monkeypatch.setattr(Study, "finish", finish_together)
    with ThreadPoolExecutor() as threads:
        a, b = threads.map(lambda name: run_sweep(sweep, tmp_path / name, 0, None, storage), "ab")
    assert a["trials"] == b["trials"]
    assert len({str(each["values"]) for each in a["trials"]}) == 4
    assert sorted(path.name for path in tmp_path.glob("[ab]/trials/*")) == list("0123")
    assert sorted(a["elsewhere"] + b["elsewhere"]) == [0, 1, 2, 3]
    assert_same_model(tmp_path / "a/best/mmi/model", tmp_path / "b/best/mmi/model")


def test_a_trial_is_taken_over_only_once_its_heartbeat_has_stopped(tmp_path, monkeypatch):
    clock = mock.Mock(return_value=0.0)
    monkeypatch.setattr(study, "time", mock.Mock(monotonic=clock))
    silent, other = (Study(SETTINGS, "shared", None, tmp_path) for _ in range(2))
    (trial, values), (second, _) = silent.next_trial(), other.next_trial()
    other.finish(second, TrialState.COMPLETE, 1.0, "")
    for _ in range(3):
        clock.return_value += 2 * study.LEASE
        silent._beat()
        assert other.next_trial() is None
        assert other.runs_elsewhere()
    clock.return_value += 2 * study.LEASE
    taken, same = other.next_trial()
    assert (taken.number, same) == (0, values)
    with pytest.raises(TrialLostError):
        silent.finish(trial, TrialState.COMPLETE, 5.0, "")
    other.finish(taken, TrialState.COMPLETE, 2.0, "")
    assert [each.value for each in silent.trials] == [2.0, 1.0]
