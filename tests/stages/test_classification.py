"""Classifier jobs from audio to reports, and learned front ends in other hands."""

import json
import shutil

import numpy as np
import pytest
import soundfile
import torch

import dist_train
from dist_train.common.errors import Problems, UserError
from dist_train.corpus.loose_files import as_utterances
from dist_train.experiments.run import run_job
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.settings import load_settings
from dist_train.stages.registry import load_job
from dist_train.tasks.classification.classifier import Classifier
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.builders import assert_same_model, small_job
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import ADAPTED_JOB, stop_at, tracked_runs, transcripts

JOB = ADAPTED_JOB.with_name("classifier.toml")
PITCHES = {"=low": 700, "mid": 800, "$high$": 900}


def job(corpus, *overrides, stages=None):
    whole = load_job(JOB, [f"corpus.path={corpus}", *overrides])
    kept = {name: whole.stages[name] for name in stages or whole.stages}
    return whole.model_copy(update={"stages": kept})


@pytest.fixture(scope="module")
def tones(tmp_path_factory):
    """Synthetic: classes of noisy tones that overlap in pitch, from four speakers."""
    folder, random = tmp_path_factory.mktemp("tones"), np.random.default_rng(0)
    rows = ["path,label,speaker"]
    for index, (label, pitch) in enumerate([*PITCHES.items()] * 24):
        phases = 2 * np.pi * random.normal(pitch, 45) * np.arange(1200) / 8000
        samples = 0.3 * np.sin(phases) + random.normal(0, random.uniform(0.01, 0.03), 1200)
        soundfile.write(folder / f"{index:02}.wav", samples, 8000)
        rows.append(f"{index:02}.wav,{label},speaker{index % 4}")
    (folder / "labels.csv").write_text("\n".join(rows))
    return folder


@pytest.fixture(scope="module")
def finished(tones, tmp_path_factory):
    out = tmp_path_factory.mktemp("classified")
    return out, run_job(job(tones, "experiment=classifier"), out, workers=0)["stages"]


def test_every_stage_improves_its_objective_and_beats_chance(finished):
    for stage in finished[1].values():
        assert stage["objective"][-1] > stage["objective"][0]
        assert stage["test"]["error"] < 45
        assert (stage["metric"], stage["prototypes"], stage["states"]) == ("error", 12, 6)


def test_plots_and_the_confusion_matrix_are_logged(finished):
    out, stages = finished
    client, runs = tracked_runs("classifier")
    (run,) = (each for each in runs if each.data.tags.get("stage") == "shapes")
    assert run.data.metrics["final_test_error"] == stages["shapes"]["test"]["error"]
    logged = {each.path for each in client.list_artifacts(run.info.run_id)}
    assert {"filters.png", "shifts.png", "curves.png", "confusion.png", "model"} <= logged
    heading, *rows = (r.split(",") for r in (out / "shapes/confusion.csv").read_text().splitlines())
    assert heading[1:] == [row[0] for row in rows] == ["$high$", "'=low", "mid"]
    counts = np.array([row[1:] for row in rows], int)
    assert 100 - 100 * counts.trace() / 18 == pytest.approx(stages["shapes"]["test"]["error"])


@pytest.mark.parametrize("name", ["mce", "free"])
def test_decoding_files_gives_the_runs_labels(name, finished, tones):
    folder = finished[0] / name
    audio = [tones / f"{key}.wav" for key in transcripts(folder / "test.hyp.trn")]
    assert output("decode", folder / "model", *audio) == (folder / "test.hyp.trn").read_text()
    ranked = json.loads(output("decode", folder / "model", audio[0], "--format=json", "--n-best=5"))
    assert {each["text"] for each in ranked["n_best"]} == {*PITCHES}
    assert "a classifier" in refusal("decode", folder / "model", audio[0], "--format=ctm")[1][0]
    assert "classifier" in refusal("align", folder / "model", folder / "test.ref.trn", *audio)[1][0]


def test_two_workers_and_an_interruption_change_no_bit(finished, tones, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_job(job(tones), tmp_path, workers=0, report=stop_at("mce", 1))
    run_job(job(tones), tmp_path, workers=2)
    for name in finished[1]:
        assert_same_model(finished[0] / name / "model", tmp_path / name / "model")


@pytest.mark.parametrize("rate", [1e6, 1e308])
@pytest.mark.parametrize("name", ["mce", "shapes"])
def test_a_diverging_run_stops_and_keeps_its_best_model(name, rate, finished, tones, tmp_path):
    wild = job(tones, f"stages.{name}.optimizer.rate={rate}", stages=["kmeans", name])
    with pytest.raises(UserError, match=f"stage {name} diverged at iteration 1.*best model"):
        run_job(wild, tmp_path, workers=0)
    kept, start = (Classifier.load(tmp_path / each / "model").model for each in (name, "kmeans"))
    np.testing.assert_array_equal(kept.vectors, start.vectors)


def test_a_learned_front_end_is_a_torch_module(finished, tones):
    model = finished[0] / "free/model"
    module, (samples, rate) = dist_train.load_frontend(model), soundfile.read(tones / "00.wav")
    (row,) = Extractor(load_settings(model)).rows(
        as_utterances([tones / "00.wav"], True), Problems()
    )
    found = module(torch.tensor(np.stack([samples, samples / 2])))
    assert module.sample_rate == rate
    np.testing.assert_allclose(found[0], row.features, atol=1e-3)
    assert not found.requires_grad
    learned = Classifier.load(model).model.filters.matrices[0]
    np.testing.assert_allclose(module.filterbank, learned, atol=1e-6)
    module.requires_grad_()(torch.tensor(samples)).sum().backward()
    assert module.filterbank.grad.abs().max() > 0
    with pytest.raises(dist_train.UserError, match=r"has no frontend\.json"):
        dist_train.load_frontend(finished[0] / "mce/model")


def test_another_job_uses_it_fixed_and_then_needs_it_no_more(finished, synthetic, tmp_path):
    source = shutil.copytree(finished[0] / "free/model", tmp_path / "source")
    changes = [f"frontend={{load='{source}', deltas=1}}", "stages.mmi.iterations=0"]
    run_job(small_job(synthetic, *changes, "stages.ml.iterations=6"), tmp_path / "out", workers=0)
    with pytest.raises(UserError, match="filters is 6 in the loaded front end"):
        small_job(synthetic, *changes, "frontend.filters=20")
    expected = load_settings(source).model_copy(update={"deltas": 1})
    shutil.rmtree(source)
    assert Recognizer.load(tmp_path / "out/ml/model").frontend == expected


def test_hmms_learn_gaussian_filters_and_cut_segments_for_a_classifier(synthetic, tmp_path, caplog):
    shaped = "stages.mmi.optimizer={name='rprop', groups=['centres', 'gains'], step=0.05}"
    changes = ["frontend.filter_shape=gaussian", shaped, "stages.mmi.criterion.acoustic_scale=0.02"]
    stages = run_job(small_job(synthetic, *changes), tmp_path / "hmm", workers=0)["stages"]
    assert stages["mmi"]["objective"][-1] > stages["mmi"]["objective"][0]
    assert "the gains have no gradient" in caplog.text
    assert (tmp_path / "hmm/mmi/shifts.png").exists()

    model = tmp_path / "hmm/mmi/model"
    segments = f"segments={{model='{model}', phones=['IY', 'S', 'N']}}"
    vowels = run_job(job(synthetic, segments, stages=["kmeans"]), tmp_path / "cut", workers=0)
    references = transcripts(tmp_path / "cut/kmeans/test.ref.trn")
    assert {label for (label,) in references.values()} == {"IY", "S", "N"}
    assert vowels["stages"]["kmeans"]["test"]["error"] < 20
    with pytest.raises(UserError, match="has no XX; its phones are"):
        run_job(job(synthetic, segments, "segments.phones=['S', 'XX']"), tmp_path / "cut", 0)


def test_speakers_are_left_out_in_turn_and_seeds_are_averaged(tones, tmp_path):
    errors = []
    for seed in (0, 1):
        own = job(tones, "corpus.folds=4", f"classifier.seed={seed}", stages=["kmeans", "mce"])
        pooled = run_job(own, tmp_path / str(seed), workers=0)["stages"]["kmeans"]
        assert [fold["test"]["utterances"] for fold in pooled["folds"]] == [18] * 4
        errors.append(pooled["test"]["error"])
    (table,) = json.loads(output("compare", tmp_path / "0", tmp_path / "1", "--average", "--json"))[
        "tables"
    ]
    row, _ = table["rows"]
    assert (row["label"], row["runs"], row["prototypes"]) == ("kmeans", 2, 12)
    assert row["error"]["value"] == pytest.approx(np.mean(errors))
    assert 0 < row["deviation"] == pytest.approx(np.std(errors, ddof=1))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("frontend.filter_shape=triangular", "need frontend.filter_shape = 'gaussian'"),
        ("frontend.normalise=speaker", "cannot normalise over a speaker"),
        ("stages.mce.optimizer=lloyd", "'lloyd' cannot train 'mce'; use 'gpd'"),
        ("stages.free.optimizer.groups=['prototypes','filters','gains']", "frees the weights"),
        ("classifier.states=100", "fewer frames than a class has states"),
    ],
)
def test_a_job_that_cannot_work_is_refused(override, message, tones, tmp_path):
    with pytest.raises(UserError, match=message):
        run_job(job(tones, override), tmp_path, workers=0)
