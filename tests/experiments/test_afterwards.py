"""`dist-train log`: output folders that MLflow missed."""

import json
import shutil
from pathlib import Path

import pytest
from mlflow import pyfunc

from dist_train.common.errors import UserError
from dist_train.experiments.output import locked
from dist_train.experiments.run import run_job
from tests.builders import edit, small_job
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import dead_port, logged, stop_at, tracked_runs

FORMATS = Path(__file__).parents[1] / "formats"
BRIEF = ["stages.ml.iterations=1", "stages.mmi.iterations=1", "frontend.cepstra=4"]


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(FORMATS / "v1", tmp_path / "v1")


def test_a_folder_gives_the_runs_that_its_training_does(corpus_copy, tmp_path):
    job = small_job(corpus_copy, *BRIEF, "corpus.folds=2", "experiment=live")
    run_job(job, out := tmp_path / "out", workers=0)
    shutil.rmtree(corpus_copy)
    live = logged("live")
    assert len(live) == 9
    output("log", out, out / "mmi")
    assert logged("live") == live
    output("log", out, "--experiment=afterwards")
    assert logged("afterwards") == live


def test_the_folders_of_the_first_release_are_logged_once_and_stay_as_they_are(v1):
    edit(v1 / "adapted/job.json", '"store": "', '"store": "abfs://box@host/x?sig=Hun7er')
    before = {path: path.read_bytes() for path in v1.rglob("*") if path.is_file()}
    folders = [v1 / name for name in ("adapted", "classifier", "detectors/means", "words", "sweep")]
    output("log", *folders, "--experiment=v1")
    found = logged("v1")
    output("log", *folders, v1 / "words/me", "--experiment=v1")
    assert logged("v1") == found
    assert {run["status"] for run in found.values()} == {"FINISHED"}
    stages = ["adapted/pmce", "classifier/shapes", "detectors/means", "words/word_specific"]
    for stage in stages:
        assert {"model/code/dist_train.zip", "test.ref.trn"} <= set(found[stage]["files"])
    assert found["e_and_tau/trial 2"]["metrics"]["final_dev_error"] == pytest.approx(10.714, 1e-3)
    assert "final_test_wer" in found["e_and_tau/mmi"]["metrics"]
    assert {path: path.read_bytes() for path in before} == before

    client, runs = tracked_runs("v1")
    ids = {run.info.run_name: run.info.run_id for run in runs}
    stored = Path(client.download_artifacts(ids["adapted"], "job.json")).read_text()
    assert "sig=***" in json.loads(stored)["settings"]["store"]
    assert "Hun7er" not in stored + str(found)
    table = pyfunc.load_model(f"runs:/{ids['pmce']}/model").predict([str(v1 / "speech.flac")])
    assert table["text"][0] == json.loads((v1 / "heard.json").read_text())["adapted/pmce"]["text"]


@pytest.mark.parametrize("then", ["log", "another job"])
def test_no_run_of_a_killed_driver_stays_running(synthetic, tmp_path, then):
    job = small_job(synthetic, *BRIEF, f"experiment=killed, then {then}")
    with pytest.raises(KeyboardInterrupt):
        run_job(job, tmp_path, workers=0, report=stop_at("mmi", 0))
    client, runs = tracked_runs(job.experiment)
    for run in runs:
        if run.info.status == "KILLED":  # which SIGKILL leaves no time for
            client.update_run(run.info.run_id, "RUNNING")
    if then == "log":
        output("log", tmp_path)
    else:
        run_job(job.up_to("ml"), tmp_path, workers=0)
    after = {run.info.run_name: client.get_run(run.info.run_id).info.status for run in runs}
    assert after == {"an4_quick": "KILLED", "ml": "FINISHED", "mmi": "KILLED"}


def test_nor_of_one_that_finished_no_stage(synthetic, tmp_path):
    job = small_job(synthetic, *BRIEF, "experiment=killed early")
    with pytest.raises(KeyboardInterrupt):
        run_job(job, tmp_path, workers=0, report=stop_at("ml", 0))
    client, runs = tracked_runs(job.experiment)
    client.update_run(runs[0].info.run_id, "RUNNING")
    assert "has no finished stage" in refusal("log", tmp_path)[1][0]
    assert {run["status"] for run in logged(job.experiment).values()} == {"KILLED"}


def test_each_faulty_folder_is_named_and_the_others_are_logged(v1):
    (v1 / "adapted/job.json").write_text('{"version": 1, "key": "\' or 1"}')
    (v1 / "words/me/result.json").write_text("{")
    edit(v1 / "sweep/sweep.json", '"version": 1', '"version": 99')
    names = "absent", "store", "adapted", "words", "sweep", "detectors"
    printed, problems = refusal("log", *(v1 / each for each in names), "--experiment=faulty")
    causes = ["absent: no such folder", "store: has no finished stage", "job.json: is damaged"]
    causes += ["result.json: is damaged", "sweep.json: has format version 99"]
    assert all(cause in problem for cause, problem in zip(causes, problems, strict=True))
    assert printed == f"{v1 / 'detectors'} is in MLflow.\n"


def test_a_folder_in_use_and_a_dead_server_are_errors(v1, monkeypatch):
    with locked(v1 / "adapted"), pytest.raises(UserError, match="another run is using"):
        output("log", v1 / "adapted/sat")
    with dead_port() as port:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:Hun7er@127.0.0.1:{port}")
        _, (problem,) = refusal("log", v1 / "adapted")
    assert f"is not wholly logged to http://***@127.0.0.1:{port}" in problem
    assert "Hun7er" not in problem
