"""Jobs with keyword spotters, and what the commands make of their output."""

import csv
import json
import shutil

import numpy as np
import pytest
import soundfile
from scipy.special import expit

from dist_train.common.errors import UserError
from dist_train.experiments.run import run_job
from dist_train.tasks.spotting.spots import Spots
from dist_train.tasks.spotting.spotter import Spotter
from tests.builders import assert_same_model
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import audio_of, predicted, stop_at, transcripts, word_job
from tests.formats.test_formats import V1

KEYWORDS = ["FEEL", "MOON", "SEE"]


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("spotters")
    return out, run_job(word_job(synthetic, "me"), out, workers=0)["stages"]


@pytest.fixture(scope="module")
def audio(synthetic, finished):
    return audio_of(synthetic, finished[0] / "me/test.ref.trn")


@pytest.fixture(scope="module")
def with_words(synthetic, finished, tmp_path_factory):
    """The same job where words compete, and the search of the recognizer's lattices."""
    out = tmp_path_factory.mktemp("competing_words")
    shutil.copytree(finished[0], out, dirs_exist_ok=True)
    table = "competing_words={lm_weight=30}", "choose_by=twv", "twv_beta=3"
    stages = 'control={start="mono", lattice_search={}}', "ml.iterations=1", "me.iterations=1"
    changes = *(f"spotting.{key}" for key in table), *(f"stages.{key}" for key in stages)
    job = word_job(synthetic, "me", *changes)
    stages = job.stages | word_job(synthetic, "control", *changes).stages
    return out, run_job(job.model_copy(update={"stages": stages}), out, workers=0)["stages"]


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


def test_a_result_has_the_tuned_keys_that_the_first_release_gave(finished):
    released = json.loads((V1 / "words/me/result.json").read_text())
    assert finished[1]["me"]["tuned"].keys() >= released["tuned"].keys()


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
    for stage in ("mono", "ml"):
        shutil.copytree(finished[0] / stage, tmp_path / stage)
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
    tuned = finished[1]["me"]["tuned"]
    for each in every:
        logit = tuned["calibration_slope"] * each["score"] + tuned["calibration_offset"]
        assert each["confidence"] == pytest.approx(expit(logit), abs=1e-3)
        assert each["start"] < each["end"]
    assert len(output("spot", finished[0] / "me/model", *audio).splitlines()) == len(every) > 0


def test_a_long_recording_has_each_keyword_once(finished, audio, tmp_path):
    """The windows' seams fall at other places in each repetition."""
    model, samples = finished[0] / "me/model", np.concatenate([soundfile.read(p)[0] for p in audio])
    samples = samples[: len(samples) // 160 * 160]
    soundfile.write(tmp_path / "once.wav", samples, 16000)
    soundfile.write(tmp_path / "long.wav", np.tile(samples, 20), 16000)
    options = "--separately", "--threshold=150"
    found = spotted(model, tmp_path / "once.wav", tmp_path / "long.wav", *options)
    sure = [each for each in found["once"] if each["score"] > 164]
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


def test_competing_words_rank_the_keywords_better_than_garbage(finished, with_words):
    out, stages = with_words
    assert stages["ml"]["test"]["fom"] > finished[1]["ml"]["test"]["fom"]
    assert stages["me"]["objective"][-1] > stages["me"]["objective"][0]
    assert stages["me"]["dev"]["twv"] == max(stages["me"]["curves"]["dev_twv"])
    assert Spotter.load(out / "me/model").recognizer.weights == (30, 0)


def test_the_control_searches_the_recognizer_as_it_is(with_words):
    out, stages = with_words
    assert_same_model(out / "control/model", out / "mono/model")
    assert stages["control"]["criterion"] == "lattice_search"
    spots, recognized = Spots.load(out / "control", "test"), transcripts(out / "mono/test.hyp.trn")
    pairs = zip(spots.trials.utterance, spots.trials.keyword, strict=True)
    proposed = {(spots.utterances[utterance], KEYWORDS[keyword]) for utterance, keyword in pairs}
    best = {(key, word) for key, words in recognized.items() for word in words if word in KEYWORDS}
    assert proposed >= best > set()


@pytest.mark.parametrize("stage", ["me", "control"])
def test_spot_decides_for_each_keyword_as_the_run_did(with_words, audio, stage):
    spots = Spots.load(with_words[0] / stage, "test")
    accepted = spots.trials.only(spots.valued)
    pairs = zip(accepted.utterance, accepted.keyword, strict=True)
    expected = [(spots.utterances[utterance], KEYWORDS[keyword]) for utterance, keyword in pairs]
    found = spotted(with_words[0] / stage / "model", *audio, "--twv")
    assert [(key, each["keyword"]) for key in sorted(found) for each in found[key]] == expected
    assert expected


def test_a_new_keyword_joins_the_competing_words(with_words, audio, tmp_path):
    model = with_words[0] / "ml/model"
    (tmp_path / "more.dic").write_text("NEW M UW N\n")
    options = "--keyword=NEW", "--lexicon", tmp_path / "more.dic"
    new, known = (
        {
            (key, each["start"], each["end"]): each["score"]
            for key, spots in spotted(model, *audio, "--threshold=-250", *own).items()
            for each in spots
            if each["keyword"] in ("NEW", "MOON")
        }
        for own in (options, ())
    )
    assert new
    assert all(score < known[place] for place, score in new.items())  # it is the rarer homophone


def test_compare_gives_the_term_weighted_value_an_interval(with_words):
    out, stages = with_words
    _, table = json.loads(output("compare", out, "--metric=twv", "--json"))["tables"]
    errors = {row["label"]: row["error"] for row in table["rows"]}
    assert (table["baseline"], list(errors)) == ("ml", ["ml", "me", "control"])
    for name, error in errors.items():
        assert error["value"] == pytest.approx(100 - stages[name]["test"]["twv"])
    assert errors["control"]["low"] < errors["control"]["value"] < errors["control"]["high"]


def test_an_unknown_word_leaves_its_utterance_in_the_scores(corpus_copy, tmp_path):
    (path,) = corpus_copy.rglob("*test.transcription")
    path.write_text(path.read_text().replace("NOON", "UNHEARD"))
    control = 'stages.control={start="mono", lattice_search={}}'
    changes = control, "corpus.unknown_words=filler", "stages.mono.iterations=1"
    run_job(word_job(corpus_copy, "control", *changes), tmp_path / "run", workers=0)
    said, scored = (transcripts(tmp_path / f"run/{s}/test.ref.trn") for s in ("mono", "control"))
    assert any("UNHEARD" in words for words in said.values())
    assert scored == {key: [w for w in words if w in KEYWORDS] for key, words in said.items()}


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
        assert row["train_error"] is None
    assert "at a recall of" in output("compare", tmp_path, "--markdown")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ('spotting.keywords=["FOE"]', "spotting.keywords: 'FOE' is not in the lexicon"),
        ("stages.me.start=mono", "should name an 'ml_garbage' stage"),
        ("stages.me.criterion.lattice={beam=5}", "no effect without spotting.competing_words"),
        ("stages.me.criterion.tokens=words", "criterion.tokens: has no effect without"),
        ("stages.control={lattice_search={}}", "should name a stage that recognizes words"),
        ("stages.me.lattice_search={}", "a lattice search has no use for criterion"),
        ("stages.detectors.start=ml", "only a spotter can start from a spotter"),
        ("stages.duration.start=mono", "a stage with prune or rescore, and no other"),
        ("stages.duration.iterations=2", "a stage with prune has no use for iterations"),
        ("stages.duration.prune=durations", "did you mean 'duration'?"),
    ],
)
def test_a_job_that_makes_no_sense_is_refused(synthetic, tmp_path, override, message):
    with pytest.raises(UserError, match=message):
        run_job(word_job(synthetic, "me", override), tmp_path, workers=0)
