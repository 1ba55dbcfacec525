"""Jobs with networks, and what the commands make of their models."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from safetensors.numpy import load_file

import dist_train
from dist_train.common.errors import UserError
from dist_train.common.imports import VARIABLE, allowing
from dist_train.experiments.prepare import prepare_store
from dist_train.experiments.run import run_job
from dist_train.experiments.sweeps.file import load_sweep
from dist_train.experiments.sweeps.running import run_sweep
from dist_train.tasks.detection.detector import load_detectors
from dist_train.tasks.detection.substitutes import Judge
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training.checkpoint import Checkpoint
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import (
    NETWORK_JOB,
    audio_of,
    logged,
    network_job,
    predicted,
    stop_at,
    transcripts,
)
from tests.layouts import rewrite
from tests.stages import modules

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("networks")
    job = network_job(synthetic, "experiment=networks")
    return out, run_job(job, out, workers=0)["stages"]


@pytest.fixture(scope="module")
def audio(synthetic, finished):
    return audio_of(synthetic, finished[0] / "ce/test.ref.trn")


@pytest.fixture
def train(synthetic, finished, tmp_path):
    """Train `ce` again with other keys, after the same GMM."""

    def run(*overrides, out=tmp_path / "run", workers=0, **options):
        if not out.exists():
            shutil.copytree(finished[0] / "mono", out / "mono")
        job = network_job(synthetic, *(f"stages.ce.{each}" for each in overrides)).up_to("ce")
        job = job.model_copy(update={"detection": None})
        return run_job(job, out, workers=workers, **options)["stages"]["ce"]

    return run


def own(name, options="{}"):
    return f'network={{module="tests.stages.modules:{name}", options={options}, filters=16}}'


def assert_same_weights(one, other):
    one, other = (load_file(each / "ce/model/weights.safetensors") for each in (one, other))
    np.testing.assert_equal(one, other)


def test_each_criterion_raises_its_objective_and_the_network_recognizes(finished):
    for name in ("ce", "lf_mmi", "smbr", "rprop", "adapted", "me", "mde"):
        first, *_, last = finished[1][name]["objective"]
        assert last > first, name
    for name in ("ce", "lf_mmi", "smbr", "adapted"):
        assert finished[1][name]["test"]["wer"] < 30


def test_results_comparisons_and_mlflow_count_its_weights(finished, tmp_path):
    out, stages = finished
    weights = sum(each.size for each in load_file(out / "ce/model/weights.safetensors").values())
    assert (stages["ce"]["weights"], stages["ce"]["gaussians"]) == (weights, 0)
    assert len(logged("networks")["networks/lf_mmi"]["curves"]["objective"]) == 3
    assert "net 0.0" in output("compare", out / "ce", out / "smbr", "--plot", tmp_path / "a.png")


@pytest.mark.parametrize("stage", ["smbr", "adapted"])
def test_a_stored_network_decodes_as_its_job_did(finished, audio, stage):
    expected, model = (
        transcripts(finished[0] / stage / "test.hyp.trn"),
        finished[0] / stage / "model",
    )
    loaded = dist_train.load_model(model)
    assert {k: v.text.split() for k, v in loaded.decode_files(audio).items()} == expected
    assert {k: v.split() for k, v in predicted(model, audio)["text"].items()} == expected
    for key, features in loaded.features(audio).items():
        assert loaded.decode_scores(loaded.scores(features)).text.split() == expected[key]


def test_an_adapted_network_gets_the_features_of_its_start(finished, audio):
    start, network = (
        next(iter(dist_train.load_model(finished[0] / name / "model").features(audio).values()))
        for name in ("sat", "adapted")
    )
    beside = network.reshape(2 * len(network), -1)[:, 16:]
    assert np.corrcoef(beside.T, start[: len(beside)].T).diagonal(start.shape[1]).min() > 0.98


@pytest.mark.parametrize("stage", ["lf_mmi", "adapted"])
def test_its_words_have_the_times_of_the_gmm_that_it_learned_from(finished, audio, stage):
    said = transcripts(finished[0] / "ce/test.ref.trn")
    texts = {each: " ".join(said[each.stem]) for each in audio}
    gmm, network = (
        [(w.start, w.end) for each in found.values() for w in each.words]
        for name in ("mono", stage)
        for found in [dist_train.load_model(finished[0] / name / "model").align_files(texts)]
    )
    assert np.median(np.abs(np.subtract(gmm, network))) <= 0.03


def test_align_reports_words_that_were_not_spoken(finished, audio):
    said = transcripts(finished[0] / "ce/test.ref.trn")
    model = dist_train.load_model(finished[0] / "lf_mmi/model")

    def reported(*added):
        texts = {f: " ".join([said[f.stem][0], *added, *said[f.stem][1:]]) for f in audio}
        return sum(bool(each.unmatched) for each in model.align_files(texts).values())

    assert reported() == 0
    assert reported("MOON", "FEEL", "SHE") > len(audio) / 2


def test_a_phone_is_assessed_with_the_networks_context(finished, audio):
    [detector] = load_detectors(finished[0] / "mde/model")
    features = dist_train.load_model(finished[0] / "ce/model").features(audio)[audio[0].stem]
    recognizer, judge = detector.recognizer, Judge(detector)
    string = recognizer.decoder.search(recognizer.model.scorer().stream(features))
    verdict = judge.verdict(features, string, middle := len(string.word) // 2)
    judge._scorer.context = len(features)
    assert verdict == pytest.approx(judge.verdict(features, string, middle), abs=1e-4)


def test_a_sweep_can_search_the_subsampling_of_archived_features(synthetic, tmp_path):
    corpus, text = rewrite(synthetic, "archives", tmp_path / "corpus"), NETWORK_JOB.read_text()
    (tmp_path / "job.toml").write_text(
        re.sub(r"\[detection\]\n.*", "", text[: text.index("[stages.lf_mmi]")])
    )
    search = '[search]\n"stages.ce.network.subsampling" = { choices = [1, 2] }'
    (path := tmp_path / "sweep.toml").write_text(
        f'job = "{tmp_path}/job.toml"\nstage = "ce"\ntrials = 2\n{search}'
    )
    sweep = load_sweep(path, [f"corpus.path={corpus}", "stages.ce.iterations=2"])
    run_sweep(sweep, tmp_path / "out", workers=0)
    tried = tmp_path.glob("out/trials/*/ce/result.json")
    assert [json.loads(each.read_text())["dev"]["wer"] < 60 for each in tried] == [True, True]


def test_a_long_recording_is_decoded_in_sections_that_keep_its_time(finished, audio, tmp_path):
    samples, rate = soundfile.read(audio[0])
    samples = np.resize(samples, -(-len(samples) // 480) * 480)  # whole frames of the network
    soundfile.write(tmp_path / "long.wav", np.tile(samples, 310 * rate // len(samples)), rate)
    words = dist_train.load_model(finished[0] / "ce/model").decode(tmp_path / "long.wav").words
    period = len(samples) / rate
    early, late = (
        [w.start - n * period for w in words if n * period <= w.start < (n + 1) * period]
        for n in (2, int(300 / period))
    )
    assert early
    assert late == pytest.approx(early, abs=0.001)


def test_detect_and_spot_take_networks(finished, audio):
    for command, stage, key in (("detect", "mde", "class"), ("spot", "me", "keyword")):
        lines = output(command, finished[0] / stage / "model", *audio, "--json").splitlines()
        found = {each["id"]: each["detections"] for each in map(json.loads, lines)}
        assert any(key in each for own in found.values() for each in own)
    spotted = {key: [each["keyword"] for each in own] for key, own in found.items()}
    assert spotted == transcripts(finished[0] / "me/test.hyp.trn")


def test_an_interrupted_stage_resumes_to_the_same_weights(finished, train, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(report=stop_at("ce", 2))
    assert train()["objective"] == finished[1]["ce"]["objective"]
    assert_same_weights(finished[0], tmp_path / "run")


def test_two_workers_lose_nothing_when_one_dies_and_stay_on_loopback(
    train, tmp_path, caplog, monkeypatch
):
    monkeypatch.chdir(ROOT)
    keys = own("Doomed", f'{{marks="{tmp_path}"}}'), "iterations=2"
    first, *_, last = train(*keys, out=tmp_path / "hurt", workers=2)["objective"]
    assert last > first
    assert "begin the epoch again" in caplog.text
    assert [each.name for each in tmp_path.glob("loopback *")] == ["loopback True"]
    train(*keys, workers=2)
    assert_same_weights(tmp_path / "hurt", tmp_path / "run")


def test_the_example_module_trains_and_loads_only_when_allowed(train, audio, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "docs")
    path, model = "own_network:Recurrent", tmp_path / "run/ce/model"
    result = train(f'network={{module="{path}", options={{width=32}}}}', "iterations=3")
    assert result["test"]["wer"] < 50
    del sys.modules["own_network"]
    assert "--allow-import" in refusal("decode", model, audio[0])[1][0]
    with pytest.raises(UserError, match="importing that runs its code"):
        dist_train.load_model(model, allow_import="own_network:Other")
    assert "own_network" not in sys.modules
    line = output("decode", model, audio[0], "--allow-import", path)
    assert line.startswith(dist_train.load_model(model, allow_import=path).decode(audio[0]).text)
    monkeypatch.setenv(VARIABLE, f"a:B, {path}")
    assert output("decode", model, audio[0]) == line


def test_a_batch_that_is_not_finite_is_skipped_up_to_a_limit(train, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(modules.Overflowing, "seen", 0)
    keys = own("Overflowing", f"{{bad={[2, *range(20, 99)]}}}"), "optimizer.max_bad_batches=1"
    with pytest.raises(UserError, match=r"has 2 batches .* The checkpoint after epoch \d is whole"):
        train(*keys)
    assert "epoch 1 skips a batch whose loss or gradient is not finite: speaker" in caplog.text
    with allowing(["tests.stages.modules:Overflowing"]):
        state = Checkpoint.load(tmp_path / "run/ce/checkpoint.npz")
    assert state.history
    assert not state.model.has_diverged()


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (own("Absent"), "cannot import 'tests.stages.modules:Absent'"),
        (own("Path"), "is no subclass of torch.nn.Module"),
        (own("Plain", "{depth=2}"), "cannot be made from .* 'depth'"),
        (own("InPlace"), "cannot be trained: .* inplace operation"),
        (own("TooShort"), r"it gave \[2, 25, "),
    ],
)
def test_a_faulty_module_is_named(train, network, message):
    with pytest.raises(UserError, match=message):
        train(network)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("ce.criterion=smbr", "start it by 'ce' or 'lf_mmi'"),
        ("ce.fmllr={}", "no fmllr"),
        ("ce.network.module=a.py", "should be like 'package.file:Class'"),
        ("ce.network.module=a:B", "layers is for the built-in network"),
        ("smbr.optimizer=ebw", "'ebw' needs Gaussians"),
        ("smbr.criterion=ml", "'ml' cannot train a network"),
        ("lf_mmi.network={}", "needs a start that has Gaussians"),
        ("lf_mmi.start=mono", "'adam' trains networks"),
        ("rprop.optimizer.groups=['means']", "only 'weights'"),
        ("rprop.optimizer.groups=['filters']", "filters do not combine with a network"),
    ],
)
def test_a_job_that_cannot_train_its_network_is_refused(synthetic, override, message):
    with pytest.raises(UserError, match=message):
        network_job(synthetic, f"stages.{override}")


def test_the_estimate_counts_a_networks_epochs(synthetic, tmp_path):
    def seconds(epochs):
        job = network_job(synthetic, "stages.ce.dev_every=0", f"stages.ce.iterations={epochs}")
        return job.estimate(prepare_store(job, job.store, tmp_path, workers=0)[""]).seconds

    none, one, three = map(seconds, (0, 1, 3))
    assert three - none == pytest.approx(3 * (one - none))
    assert one > none


def test_damaged_weights_are_named(finished, tmp_path):
    shutil.copytree(finished[0] / "ce/model", tmp_path / "model")
    (tmp_path / "model/weights.safetensors").write_bytes(b"not tensors")
    with pytest.raises(UserError, match=r"weights\.safetensors: is damaged"):
        Recognizer.load(tmp_path / "model")
