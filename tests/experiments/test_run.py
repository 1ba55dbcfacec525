"""Whole jobs, in this process."""

import json
import socket

import numpy as np
import pytest
import soundfile

from dist_train.common.errors import UserError
from dist_train.experiments import tracking
from dist_train.experiments.output import locked
from dist_train.experiments.run import run_job
from dist_train.optimizers.rprop import Rprop
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training import passes
from tests.builders import assert_same_model, edit, small_job
from tests.experiments.jobs import audio_of, stop_at, tracked_runs, transcripts

BRIEF = ["stages.ml.iterations=2", "stages.mmi.iterations=1"]


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    return out, run_job(small_job(synthetic, "experiment=finished"), out, workers=0)


def test_training_learns_and_chooses_on_dev(finished):
    out, results = finished
    assert json.loads((out / "results.json").read_text()) == {"version": 2, **results}
    for stage in results["stages"].values():
        assert stage["objective"][-1] > stage["objective"][0]
        curve = stage["curves"]["dev_wer"]
        assert stage["dev"]["wer"] == curve[stage["best_iteration"]] == min(curve)
    ml = results["stages"]["ml"]
    assert ml["train"]["wer"] < 20 < 80 < ml["curves"]["dev_wer"][0]


def test_the_test_set_has_no_say_in_the_model(finished, corpus_copy, tmp_path):
    path = corpus_copy / "etc/synthetic_test.transcription"
    path.write_text("".join(f"ME {line.split()[-1]}\n" for line in path.read_text().splitlines()))
    run_job(small_job(corpus_copy), tmp_path / "out", workers=0)
    assert_same_model(finished[0] / "mmi/model", tmp_path / "out/mmi/model")
    for name in ("model/model.json", "model/lm.arpa", "test.hyp.trn"):
        assert (finished[0] / "mmi" / name).read_text() == (tmp_path / "out/mmi" / name).read_text()


def test_mlflow_has_a_run_per_stage_under_the_job(finished, tmp_path):
    client, runs = tracked_runs("finished")
    by_name = {run.info.run_name: run for run in runs}
    assert sorted(by_name) == ["an4_quick", "ml", "mmi"]
    assert {run.info.status for run in runs} == {"FINISHED"}
    for name, stage in finished[1]["stages"].items():
        run = by_name[name]
        assert run.data.tags["mlflow.parentRunId"] == by_name["an4_quick"].info.run_id
        assert run.data.params["criterion.name"] == run.data.tags["criterion"] == name
        assert run.data.metrics["final_test_wer"] == stage["test"]["wer"]
        curve = client.get_metric_history(run.info.run_id, "objective")
        assert sorted((point.step, point.value) for point in curve) == list(
            enumerate(stage["objective"])
        )
    client.download_artifacts(by_name["mmi"].info.run_id, "model", str(tmp_path))
    assert_same_model(tmp_path / "model", finished[0] / "mmi/model")


@pytest.mark.parametrize("optimizer", ["ebw", "rprop"])
def test_an_interrupted_job_resumes_to_the_same_model(synthetic, tmp_path, optimizer):
    changes = [f"stages.mmi.optimizer={optimizer}", "stages.mmi.criterion.regenerate_every=2"]
    changes.append("stages.mmi.iterations=5")
    whole = run_job(small_job(synthetic, *changes), tmp_path / "whole", workers=0)
    job = small_job(synthetic, *changes, f"experiment={optimizer}")
    for stop in (stop_at("ml", 4), stop_at("mmi", 2)):
        with pytest.raises(KeyboardInterrupt):
            run_job(job, tmp_path / "out", workers=0, report=stop)
    resumed = run_job(job, tmp_path / "out", workers=0)

    assert resumed["stages"]["mmi"]["objective"] == whole["stages"]["mmi"]["objective"]
    assert_same_model(tmp_path / "whole/mmi/model", tmp_path / "out/mmi/model")
    client, runs = tracked_runs(optimizer)
    assert [run.info.status for run in runs] == ["FINISHED"] * 3
    mmi = next(run for run in runs if run.info.run_name == "mmi")
    steps = [point.step for point in client.get_metric_history(mmi.info.run_id, "objective")]
    assert sorted(steps) == list(range(6))


def test_a_rerun_trains_only_what_changed_and_loses_nothing(synthetic, tmp_path, monkeypatch):
    first = run_job(small_job(synthetic, *BRIEF), tmp_path, workers=0)
    with monkeypatch.context() as patch:
        patch.delattr(passes, "accumulate")
        assert run_job(small_job(synthetic, *BRIEF), tmp_path, workers=0) == first

    second = run_job(
        small_job(synthetic, *BRIEF, "stages.mmi.optimizer.tau=1"), tmp_path, workers=0
    )
    assert second["stages"]["ml"] == first["stages"]["ml"]
    assert second["stages"]["mmi"]["objective"] != first["stages"]["mmi"]["objective"]
    (archive,) = (tmp_path / "_superseded").iterdir()
    assert json.loads((archive / "results.json").read_text())["stages"] == first["stages"]
    Recognizer.load(archive / "mmi/model")

    third = run_job(small_job(synthetic, *BRIEF, "frontend.cepstra=10"), tmp_path, workers=0)
    assert third["stages"]["ml"]["objective"] != first["stages"]["ml"]["objective"]


def test_a_second_run_on_one_folder_is_refused(synthetic, tmp_path):
    with locked(tmp_path), pytest.raises(UserError, match="another run is using this folder"):
        run_job(small_job(synthetic), tmp_path, workers=0)


def test_unusable_utterances_are_listed_and_too_many_stop_the_job(corpus_copy, tmp_path, caplog):
    clean = run_job(small_job(corpus_copy, *BRIEF), tmp_path / "clean", workers=0)["data"]
    speaker = min({f"speaker0{n}" for n in range(1, 8)} - set(clean["dev_speakers"]))
    (corpus_copy / f"wav/{speaker}/{speaker}-00.wav").write_bytes(b"")
    soundfile.write(corpus_copy / f"wav/{speaker}/{speaker}-01.wav", np.zeros(800), 16000)
    edit(
        corpus_copy / "etc/synthetic_train.transcription", f"({speaker}-02)", f"XYZ ({speaker}-02)"
    )
    edit(corpus_copy / "etc/synthetic.dic", "ME M IY", "ME M IY\nUNSAID ZH")
    out, changes = tmp_path / "out", [*BRIEF, "corpus.unknown_words=skip"]

    results = run_job(small_job(corpus_copy, *changes), out, workers=0)
    assert (results["data"]["skipped"], results["stages"]["mmi"]["skipped"]) == (2, 1)
    assert f"{speaker}-00\tits audio is not readable" in (out / "skipped.tsv").read_text()
    assert (
        f"{speaker}-02\thas words that are not in the lexicon: XYZ"
        in (out / "skipped.tsv").read_text()
    )
    assert f"{speaker}-01\tcannot be aligned" in (out / "ml/skipped.tsv").read_text()
    assert "no training data and keep their parameters: ZH" in caplog.text
    with pytest.raises(UserError, match="max_skipped_share"):
        run_job(small_job(corpus_copy, *changes, "corpus.max_skipped_share=0"), out, workers=0)


def test_an_utterance_without_a_phone_reference_is_listed(corpus_copy, tmp_path):
    edit(corpus_copy / "etc/synthetic_test.transcription", "(speaker00-02)", "XYZ (speaker00-02)")
    changes = [*BRIEF, "corpus.unknown_words=skip", "stages.mmi.units=phones"]
    stages = run_job(small_job(corpus_copy, *changes), tmp_path / "out", workers=0)["stages"]
    assert [stages[name]["test"]["utterances"] for name in ("ml", "mmi")] == [6, 5]
    listed = (tmp_path / "out/ml/as_phones/skipped.tsv").read_text()
    assert listed.startswith("speaker00-02\thas no phones")


def test_unknown_words_can_train_a_filler_and_count_as_errors_in_test(corpus_copy, tmp_path):
    for split in ("train", "test"):
        path = corpus_copy / f"etc/synthetic_{split}.transcription"
        path.write_text(path.read_text().replace("ME", "XYZ"))
    results = run_job(
        small_job(corpus_copy, *BRIEF, "corpus.unknown_words=filler"), tmp_path / "o", 0
    )
    assert results["data"]["skipped"] == 0
    assert Recognizer.load(tmp_path / "o/ml/model").grammar.lexicon.fillers == ["<unk>"]
    assert "XYZ" in (tmp_path / "o/ml/test.ref.trn").read_text()


def test_a_corpus_without_test_set_or_language_model_gets_both(corpus_copy, tmp_path):
    for name in ("synthetic_test.fileids", "synthetic.lm"):
        (corpus_copy / "etc" / name).unlink()
    data = run_job(small_job(corpus_copy, *BRIEF), tmp_path / "out", workers=0)["data"]
    assert [data[split]["speakers"] for split in ("train", "dev", "test")] == [5, 1, 1]


def test_divergence_stops_with_a_message(synthetic, tmp_path, monkeypatch):
    def explode(self, model, statistics, memory, iteration):
        model.means[0] = np.nan
        return model, memory

    monkeypatch.setattr(Rprop, "update", explode)
    with pytest.raises(UserError, match="stage mmi diverged at iteration 1"):
        run_job(small_job(synthetic, *BRIEF, "stages.mmi.optimizer=rprop"), tmp_path, workers=0)
    assert list(json.loads((tmp_path / "results.json").read_text())["stages"]) == ["ml"]


def test_every_stage_has_the_same_names_and_a_model_that_mlflow_runs(finished, synthetic):
    import mlflow.pyfunc

    _, runs = tracked_runs("finished")
    ml, mmi = (next(run for run in runs if run.info.run_name == name) for name in ("ml", "mmi"))
    assert ml.data.metrics.keys() == mmi.data.metrics.keys() >= {"dev_error", "final_test_error"}
    assert ml.data.tags.keys() == mmi.data.tags.keys() >= {"data", "metric", "dist_train.code"}
    said = transcripts(finished[0] / "mmi/test.hyp.trn")
    paths = [str(path) for path in audio_of(synthetic, finished[0] / "mmi/test.hyp.trn")]
    table = mlflow.pyfunc.load_model(f"runs:/{mmi.info.run_id}/model").predict(paths[::-1])
    assert [text.split() for text in table["text"]] == list(said.values())[::-1]


def test_a_server_that_never_answers_does_not_hold_up_training(
    synthetic, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(tracking, "PATIENCE", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{mute.getsockname()[1]}")
        assert "mmi" in run_job(small_job(synthetic, *BRIEF), tmp_path, workers=0)["stages"]
    assert caplog.text.count("MLflow failed, and training goes on without it: no answer") == 1


def test_a_store_at_a_uri_gives_the_same_model(finished, synthetic, tmp_path):
    store = (tmp_path / "a store").as_uri()
    results = run_job(small_job(synthetic, f"store={store}"), tmp_path / "out", workers=0)
    assert results["data"] == finished[1]["data"]
    assert list((tmp_path / "a store").glob("*.arrow"))
    assert_same_model(finished[0] / "mmi/model", tmp_path / "out/mmi/model")


def test_a_broken_tracker_costs_a_warning_and_no_training(synthetic, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "no-such-scheme://")
    assert "mmi" in run_job(small_job(synthetic, *BRIEF), tmp_path, workers=0)["stages"]
    assert caplog.text.count("MLflow failed") == 1
