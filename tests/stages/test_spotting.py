"""Jobs with keyword spotters, and what the commands make of their output."""

import csv
import json

import numpy as np
import pytest
import soundfile

from dist_train.common.errors import UserError
from dist_train.experiments.run import run_job
from dist_train.tasks.spotting.spots import Spots
from dist_train.tasks.spotting.spotter import Spotter
from tests.builders import assert_same_model
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import audio_of, predicted, stop_at, transcripts, word_job

KEYWORDS = ["FEEL", "MOON", "SEE"]


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("spotters")
    return out, run_job(word_job(synthetic, "me"), out, workers=0)["stages"]


@pytest.fixture(scope="module")
def audio(synthetic, finished):
    return audio_of(synthetic, finished[0] / "me/test.ref.trn")


def spotted(model, *arguments):
    lines = map(json.loads, output("spot", model, *arguments, "--json").splitlines())
    return {line["id"]: line["detections"] for line in lines}


def test_mlflow_runs_a_spotter(finished, audio):
    model = finished[0] / "me/model"
    assert predicted(model, audio)["detections"].to_dict() == spotted(model, *audio)


def test_training_lowers_the_loss_and_dev_sets_the_threshold(finished):
    out, stages = finished
    assert stages["me"]["objective"][-1] > stages["me"]["objective"][0]
    assert stages["ml"]["curves"]["gaussians"][-1] == stages["mono"]["gaussians"] + 32
    for name in ("ml", "me"):
        assert stages[name]["dev"]["fa_per_kw_hour"] <= 300
        assert Spotter.load(out / name / "model").threshold == stages[name]["tuned"]["threshold"]


def test_the_garbage_stage_leaves_the_phones_alone(finished):
    mono, ml = (np.load(finished[0] / s / "model/parameters.npz")["means"] for s in ("mono", "ml"))
    np.testing.assert_array_equal(ml[: len(mono)], mono)


def test_the_report_adds_up(finished):
    out, stages = finished
    with (out / "me/keywords.csv").open() as file:
        *rows, total = (row for row in csv.DictReader(file) if row["set"] == "test")
    said = [word for words in transcripts(out / "mono/test.ref.trn").values() for word in words]
    assert {r["keyword"]: int(r["occurrences"]) for r in rows} == {
        k: said.count(k) for k in KEYWORDS
    }
    assert (
        sum(int(row["hits"]) for row in rows) == int(total["hits"]) == stages["me"]["test"]["hits"]
    )
    assert (out / "me/det.png").stat().st_size


def test_an_interrupted_stage_ends_in_the_same_spotter(finished, synthetic, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_job(word_job(synthetic, "me"), tmp_path, workers=0, report=stop_at("me", 2))
    stages = run_job(word_job(synthetic, "me"), tmp_path, workers=0)["stages"]
    assert_same_model(tmp_path / "me/model", finished[0] / "me/model")
    assert stages["me"]["test"] == finished[1]["me"]["test"]


def test_spot_finds_what_the_run_found(finished, audio):
    found = spotted(finished[0] / "me/model", *audio)
    heard = {key: [each["keyword"] for each in spots] for key, spots in found.items()}
    assert heard == transcripts(finished[0] / "me/test.hyp.trn")
    every = [each for spots in found.values() for each in spots]
    assert all(each["start"] < each["end"] and 0.5 <= each["confidence"] <= 1 for each in every)
    assert len(output("spot", finished[0] / "me/model", *audio).splitlines()) == len(every) > 0


def test_a_long_recording_has_each_keyword_once(finished, audio, tmp_path):
    """The windows' seams fall at other places in each repetition."""
    model, samples = finished[0] / "me/model", np.concatenate([soundfile.read(p)[0] for p in audio])
    samples = samples[: len(samples) // 160 * 160]
    soundfile.write(tmp_path / "once.wav", samples, 16000)
    soundfile.write(tmp_path / "long.wav", np.tile(samples, 20), 16000)
    options = "--separately", "--threshold=150"
    found = spotted(model, tmp_path / "once.wav", tmp_path / "long.wav", *options)
    sure = [each for each in found["once"] if each["confidence"] > 0.8]
    period = len(samples) / 16000
    assert sure
    assert 20 * period > 120
    for each in sure:
        for repetition in range(20):
            start = each["start"] + repetition * period
            near = [one["keyword"] for one in found["long"] if abs(one["start"] - start) < 0.1]
            assert near == [each["keyword"]]


def test_a_new_keyword_needs_no_training(finished, audio, tmp_path):
    model, said = finished[0] / "ml/model", transcripts(finished[0] / "mono/test.ref.trn")
    word = next(word for words in said.values() for word in words if word in ("MESH", "LESS"))
    (tmp_path / "more.dic").write_text("NEW M EH SH\n" if word == "MESH" else "NEW L EH S\n")
    known = spotted(model, *audio, "--keyword", word.lower(), "--threshold=-20")
    best = max(known, key=lambda key: max((each["score"] for each in known[key]), default=-99))
    assert word in said[best]
    new = spotted(
        model, *audio, "--keyword=NEW", "--threshold=-20", "--lexicon", tmp_path / "more.dic"
    )
    assert json.dumps(new).replace("NEW", word) == json.dumps(known)


def test_spot_refuses_what_it_cannot_use(finished, audio, tmp_path):
    model = finished[0] / "me/model"
    assert "is not a spotter" in refusal("spot", finished[0] / "mono/model", *audio)[1][0]
    assert "'FOE' is not in the lexicon" in refusal("spot", model, *audio, "--keyword=FOE")[1][0]
    (tmp_path / "more.dic").write_text("FOE F OW\n")
    _, problems = refusal("spot", model, *audio, "--lexicon", tmp_path / "more.dic")
    assert "phones that the model lacks: OW" in problems[0]
    (tmp_path / "text.wav").write_text("no audio")
    printed, problems = refusal("spot", model, tmp_path / "text.wav", *audio, "--json")
    assert len(printed.splitlines()) == len(audio)
    assert "text.wav: is not readable audio" in problems[0]


def test_folds_of_triphone_spotters_pool_and_compare_at_equal_recall(synthetic, tmp_path):
    tri = 'stages.tri={start="mono", criterion="ml", iterations=1, tree={states=45}}'
    job = word_job(synthetic, "me", "corpus.folds=2", "stages.me.iterations=1")
    stages = word_job(synthetic, "tri", tri).stages | job.stages
    stages["ml"] = stages["ml"].model_copy(update={"start": "tri"})
    pooled = run_job(job.model_copy(update={"stages": stages}), tmp_path, workers=0)["stages"]["me"]
    assert pooled["test"]["hits"] == sum(fold["test"]["hits"] for fold in pooled["folds"]) > 0

    _, table = json.loads(output("compare", tmp_path, "--recall=60", "--json"))["tables"]
    assert (table["baseline"], table["labels"]) == ("ml", pooled["test"]["occurrences"])
    for row in table["rows"]:
        trials = Spots.load(tmp_path / row["label"], "test").trials
        verdicts = trials.hit[np.argsort(-trials.score)]
        alarms = np.cumsum(~verdicts)[np.argmax(np.cumsum(verdicts) >= 0.6 * table["labels"])]
        assert row["error"]["value"] == pytest.approx(100 * alarms / table["labels"])
    assert "at a recall of" in output("compare", tmp_path, "--markdown")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ('spotting.keywords=["FOE"]', "spotting.keywords: 'FOE' is not in the lexicon"),
        ("stages.me.start=mono", "should name an 'ml_garbage' stage"),
        ("stages.detectors.start=ml", "only a spotter can start from a spotter"),
        ("stages.duration.start=mono", "a stage with prune or rescore, and no other"),
        ("stages.duration.iterations=2", "a stage with prune has no use for iterations"),
        ("stages.duration.prune=durations", "did you mean 'duration'?"),
    ],
)
def test_a_job_that_makes_no_sense_is_refused(synthetic, tmp_path, override, message):
    with pytest.raises(UserError, match=message):
        run_job(word_job(synthetic, "me", override), tmp_path, workers=0)
