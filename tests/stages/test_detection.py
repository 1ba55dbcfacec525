"""Jobs with detectors, and what the commands make of their output."""

import csv
import json
import shutil
from collections import Counter
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import soundfile

from dist_train.common.errors import UserError
from dist_train.corpus.transcripts import write_trn
from dist_train.experiments.run import run_job
from dist_train.frontend.filterbank import denser_filterbank, first_filterbank
from dist_train.models.filterbanks import FilterbankSettings
from dist_train.stages.starting import with_filterbanks
from dist_train.tasks.detection.cues import DENSITY, cue_bands
from dist_train.tasks.detection.detector import load_detectors
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training import team
from dist_train.training.checkpoint import Checkpoint
from tests.builders import assert_same_model, dist_train, edit
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import ADAPTED_JOB, detector_job, predicted, tracked_runs, transcripts

CLASSES = {"EH": ["EH"], "nasal": ["M", "N"], "=hiss": ["S", "SH"]}
FOLDERS = ["01-EH", "02-nasal", "03-_hiss"]


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("detectors")
    return out, run_job(detector_job(synthetic, "experiment=detectors"), out, workers=0)["stages"]


@pytest.fixture(scope="module")
def audio(synthetic, finished):
    """The files of the test set."""
    keys = transcripts(finished[0] / "ml/test.ref.trn")
    return [next(synthetic.rglob(f"{key}.wav")) for key in keys]


def detections(model, audio, *options):
    lines = map(json.loads, output("detect", model, *audio, "--json", *options).splitlines())
    return {line["id"]: line["detections"] for line in lines}


@pytest.mark.parametrize(("stage", "metric"), [("means", "f"), ("joint", "accuracy")])
def test_each_detector_learns_and_stops_by_its_own_dev_score(finished, stage, metric):
    classes = finished[1][stage]["classes"]
    assert {name: own["phones"] for name, own in classes.items()} == CLASSES
    for name, own in classes.items():
        curve, before = own["curves"][f"dev_{metric}"], finished[1]["ml"]["classes"][name]
        assert own["dev"][metric] == curve[own["best_iteration"]] == max(curve)
        assert curve[0] == before["dev"][metric]
        assert own["objective"][1] > own["objective"][0]
    means = [each.recognizer.model.means for each in load_detectors(finished[0] / stage / "model")]
    assert (means[0] != means[1]).any()


def test_a_detector_that_training_harms_keeps_its_start(finished, synthetic, tmp_path):
    out, harm = shutil.copytree(finished[0], tmp_path / "out"), "{step=9, max_step=9}"
    job = detector_job(synthetic, f"stages.means.optimizer={harm}", stages=["mono", "ml", "means"])
    classes = run_job(job, out, workers=0)["stages"]["means"]["classes"]
    for folder, (name, own) in zip(FOLDERS, classes.items(), strict=True):
        assert own["best_iteration"] == 0
        assert own["test"] == finished[1]["ml"]["classes"][name]["test"]
        assert_same_model(out / "ml/model", out / "means/model" / folder)


def test_the_bias_is_tuned_on_dev_and_trains_nothing(finished):
    out, stages = finished
    assert stages["bias"]["dev"]["f"] > stages["ml"]["dev"]["f"]
    for folder in FOLDERS:
        assert_same_model(out / "ml/model", out / "bias/model" / folder)


def test_the_class_table_has_the_weighted_scores_and_no_formula(finished):
    with (finished[0] / "joint/classes.csv").open(newline="") as file:
        *rows, overall = [row for row in csv.DictReader(file) if row["set"] == "dev"]
    assert [row["class"] for row in rows] == ["EH", "nasal", "'=hiss"]
    said = Counter(p for each in transcripts(finished[0] / "ml/dev.ref.trn").values() for p in each)
    weights = [sum(said[phone] for phone in phones) for phones in CLASSES.values()]
    assert [int(row["examples"]) for row in rows] == weights
    mean = np.average([float(row["f"]) for row in rows], weights=weights)
    assert mean == pytest.approx(float(overall["f"]), abs=0.01)
    assert mean == pytest.approx(finished[1]["joint"]["dev"]["f"], abs=0.01)


def test_mlflow_gets_the_scores_the_table_and_the_plots(finished):
    client, runs = tracked_runs("detectors")
    (joint,) = [run for run in runs if run.info.run_name == "joint"]
    assert joint.data.metrics["final_test_f"] == finished[1]["joint"]["test"]["f"]
    assert len(client.get_metric_history(joint.info.run_id, "dev_accuracy")) == 4
    logged = {each.path for each in client.list_artifacts(joint.info.run_id)}
    assert {"classes.csv", "precision.png", "filters.png", "model"} <= logged


def test_a_class_has_a_bank_for_each_of_its_states(finished):
    nasal = load_detectors(finished[0] / "joint/model")[1]
    filters = nasal.recognizer.model.filters
    assert list(filters.of_state[nasal.class_states()]) == [1, 2, 3, 1, 2, 3]
    assert not filters.of_state[~nasal.class_states()].any()
    assert (filters.matrices[1] != filters.matrices[2]).any()


def test_detectors_share_their_passes_and_may_start_from_phonetic_filters(
    finished, synthetic, tmp_path
):
    changes = "optimizer.groups=['filters']", "filterbank.start='phonetic'", "iterations=0"
    changes = (*(f"stages.means.{each}" for each in changes), "stages.means.shortest=9")
    job = detector_job(synthetic, *changes, stages=["mono", "ml", "means"])
    with mock.patch.object(team, "accumulate", wraps=team.accumulate) as accumulate:
        result = run_job(job, shutil.copytree(finished[0], tmp_path / "out"), workers=0)
    assert [len(call.args[1]) for call in accumulate.call_args_list] == [len(CLASSES)]
    for each in load_detectors(tmp_path / "out/means/model"):
        expected = denser_filterbank(job.frontend, cue_bands(each.phones), DENSITY)
        np.testing.assert_array_equal(each.recognizer.model.filters.matrices, [expected])
    assert result["stages"]["means"]["dev"]["f"] > finished[1]["ml"]["dev"]["f"] - 10


def test_a_later_stage_never_joins_banks(finished, synthetic):
    job, nasal = detector_job(synthetic), load_detectors(finished[0] / "joint/model")[1]
    stage = job.stages["joint"].model_copy(update={"filterbank": FilterbankSettings(offset=0.5)})
    had = nasal.recognizer.model.filters
    kept = with_filterbanks(None, job, stage, nasal.recognizer.model, nasal).filters
    assert kept.offset == 0.5
    np.testing.assert_array_equal(kept.matrices[kept.of_state], had.matrices[had.of_state])


def test_filters_ignore_the_features_of_another_branch(finished, synthetic, tmp_path):
    projected = 'stages.mce={start="mono", criterion="ml", iterations=1, lda={dimensions=8}}'
    job = detector_job(synthetic, projected, stages=["mono", "ml", "mce", "mmi_filters"])
    run_job(job, tmp_path, workers=0)
    assert_same_model(*(out / "mmi_filters/model" for out in (finished[0], tmp_path)))


def test_mmi_trains_the_filters_alone_and_decoding_uses_them(finished, audio, tmp_path):
    out, stages = finished
    before, after = (Recognizer.load(out / name / "model") for name in ("mono", "mmi_filters"))
    assert (np.diff(stages["mmi_filters"]["objective"]) > 0).all()
    np.testing.assert_array_equal(before.model.means, after.model.means)
    assert np.abs(after.model.filters.matrices - first_filterbank(after.frontend)).max() > 0.05
    printed = output("decode", out / "mmi_filters/model", *audio)
    assert printed == (out / "mmi_filters/test.hyp.trn").read_text()

    mel = replace(after, model=replace(after.model, filters=None))
    mel.save(tmp_path / "mel")
    options = audio[0], "--format", "json", "--n-best", 2
    assert output("decode", tmp_path / "mel", *options) != output(
        "decode", out / "mmi_filters/model", *options
    )


@pytest.mark.parametrize("stage", ["ml", "bias", "joint"])
def test_detect_finds_what_the_run_counted(finished, audio, stage):
    found = detections(finished[0] / stage / "model", audio)
    counted = {
        name: sum(own["test"][key] for key in ("hits", "insertions", "confusions"))
        for name, own in finished[1][stage]["classes"].items()
    }
    assert Counter(each["class"] for listed in found.values() for each in listed) == counted
    for path in audio:
        for each in found[path.stem]:
            assert 0 <= each["start"] < each["end"] <= soundfile.info(path).duration
            assert 0 < each["score"] <= 1


def assessed(model, text, audio, *options):
    lines = map(json.loads, output("assess", model, text, *audio, "--json", *options).splitlines())
    return {line["id"]: line["phones"] for line in lines}


@pytest.mark.parametrize("stage", ["ml", "joint"])
def test_assess_finds_a_phone_that_was_not_spoken(finished, audio, stage, tmp_path):
    spoken = transcripts(finished[0] / "ml/test.ref.trn")
    expected = {key: ["M" if p == "S" else p for p in phones] for key, phones in spoken.items()}
    write_trn(text := tmp_path / "expected.trn", expected)
    found = assessed(finished[0] / stage / "model", text, audio)
    assert {key: [each["phone"] for each in found[key]] for key in found} == expected
    pairs = [pair for key in spoken for pair in zip(spoken[key], found[key], strict=True)]
    wrong = [each for phone, each in pairs if phone == "S"]
    assert Counter(each["substitute"] for each in wrong).most_common(1)[0][0] == "S"
    right = [each["score"] for phone, each in pairs if phone in ("M", "N")]
    assert max(each["score"] for each in wrong) < min(0, *right)


def test_assess_takes_words_and_has_the_times_of_align(finished, synthetic, audio):
    out, lexicon = finished[0], synthetic / "etc/synthetic.dic"
    words = out / "mono/test.ref.trn"
    aligned = output("align", out / "mono/model", words, *audio, "--phones").splitlines()
    lines = [
        line.split() for line in output("assess", out / "mono/model", words, *audio).splitlines()
    ]
    assert [line[:5] for line in lines] == [
        s for line in aligned if (s := line.split())[4] != "SIL"
    ]
    assert all(len(line) == 7 and line[6] != line[4] for line in lines)
    by_words = assessed(out / "means/model", words, audio, "--lexicon", lexicon)
    phones = [each["phone"] for own in by_words.values() for each in own]
    variants = {"AO": "AA"}  # each model chooses among a word's pronunciations
    assert [variants.get(p, p) for p in phones] == [variants.get(x[4], x[4]) for x in lines]


def test_assess_says_what_words_need_and_goes_on_past_a_bad_line(finished, audio, tmp_path):
    spoken = transcripts(finished[0] / "ml/test.ref.trn")
    write_trn(text := tmp_path / "expected.trn", spoken | {audio[0].stem: ["MOON"]})
    printed, (problem, hint) = refusal("assess", finished[0] / "means/model", text, *audio)
    assert {line.split()[0] for line in printed.splitlines()} == {each.stem for each in audio[1:]}
    assert "expected.trn:1: 'MOON' is not in" in problem
    assert "--lexicon" in hint


def test_mlflow_runs_detectors(finished, audio):
    model = finished[0] / "means/model"
    assert predicted(model, audio)["detections"].to_dict() == detections(model, audio)


def test_detections_lie_on_the_aligned_phones(finished, audio):
    out = finished[0]
    aligned = output("align", out / "mono/model", out / "mono/test.ref.trn", *audio, "--phones")
    true = [line.split() for line in aligned.splitlines() if line.split()[4] in ("S", "SH")]
    printed = output("detect", out / "means/model", *audio, "--class", "=HISS")
    found = [line.split() for line in printed.splitlines()]
    assert [(line[0], line[4]) for line in found] == [(line[0], "=hiss") for line in true]
    times = [np.array([line[2:4] for line in lines], float) for lines in (found, true)]
    np.testing.assert_allclose(*times, atol=0.05)


def test_a_lowest_score_drops_only_those_below_it(finished, audio):
    model = finished[0] / "means/model"
    found, kept = detections(model, audio), detections(model, audio, "--min-score", 0.9)
    assert kept != found
    assert kept == {key: [one for one in found[key] if one["score"] >= 0.9] for key in found}


def test_detect_goes_on_past_a_bad_file(finished, audio, tmp_path):
    (bad := tmp_path / "bad.wav").write_text("not audio")
    printed, (problem,) = refusal("detect", finished[0] / "joint/model", bad, *audio)
    assert printed == output("detect", finished[0] / "joint/model", *audio)
    assert "bad.wav" in problem


@pytest.mark.parametrize(
    ("command", "stage", "options", "message"),
    [
        ("detect", "mono", [], "holds no detectors"),
        ("detect", "means", ["--class", "nazal"], "no 'nazal'; did you mean 'nasal'"),
        ("decode", "means", [], "has a model for each detector"),
    ],
)
def test_the_wrong_model_is_named(finished, audio, command, stage, options, message):
    _, (problem,) = refusal(command, finished[0] / stage / "model", audio[0], *options)
    assert message in problem


@pytest.mark.parametrize("metric", ["f", "accuracy"])
def test_compare_takes_what_a_score_lacks_as_the_error(finished, metric):
    printed = output("compare", finished[0], "--metric", metric, "--on", "dev", "--json")
    _, table = json.loads(printed)["tables"]
    assert (table["metric"], table["baseline"], len(table["rows"])) == (metric, "ml", 5)
    for row in table["rows"]:
        score = finished[1][row["label"]]["dev"][metric]
        assert row["error"]["value"] == pytest.approx(100 - score)


@pytest.mark.parametrize("stage", ["means", "joint"])  # in a team, and alone
def test_an_interrupted_detector_resumes_to_the_same_model(
    finished, synthetic, tmp_path, monkeypatch, stage
):
    job, save = detector_job(synthetic, stages=["mono", "ml", stage]), Checkpoint.save
    for name in ("mono", "ml"):
        shutil.copytree(finished[0] / name, tmp_path / name)

    def interrupt(state, path):
        save(state, path)
        if path.parent.name == FOLDERS[1] and len(state.history) == 1:  # between searches
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run_job(job, tmp_path, workers=0)
    run_job(job, tmp_path, workers=0)
    for folder in FOLDERS:
        assert_same_model(*(out / stage / "model" / folder for out in (finished[0], tmp_path)))


def test_a_detector_depends_on_neither_the_others_nor_the_workers(finished, synthetic, tmp_path):
    job, changes = ADAPTED_JOB.with_name("detectors.toml"), ['--set=detection.classes=["=hiss"]']
    changes += [f"--set=corpus.path={synthetic}", "--out", tmp_path, "--workers", 2]
    result = dist_train("run", job, *changes)
    assert result.returncode == 0, result.stderr
    assert "warning" not in result.stderr
    for stage in ("means", "joint", "mce"):
        models = finished[0] / stage / "model/03-_hiss", tmp_path / stage / "model/01-_hiss"
        assert_same_model(*models)


def test_other_classes_keep_the_word_stages(finished, synthetic, tmp_path):
    out = shutil.copytree(finished[0], tmp_path / "out")
    job = detector_job(synthetic, 'detection.classes=["L"]', stages=["mono", "ml", "bias"])
    stages = run_job(job, out, workers=0)["stages"]
    assert stages["mono"] == finished[1]["mono"]
    assert list(stages["bias"]["classes"]) == ["L"]


def test_folds_pool_their_counts(synthetic, tmp_path):
    job = detector_job(synthetic, "corpus.folds=2", stages=["mono", "ml", "bias"])
    bias = run_job(job, tmp_path, workers=0)["stages"]["bias"]
    for name in CLASSES:
        hits = [fold["classes"][name]["test"]["hits"] for fold in bias["folds"]]
        assert bias["classes"][name]["test"]["hits"] == sum(hits) > max(hits)
    _, table = json.loads(output("compare", tmp_path, "--json"))["tables"]
    assert table["utterances"] == 48
    assert table["rows"][1]["error"]["value"] == pytest.approx(100 - bias["test"]["f"])


def test_folds_pool_only_the_classes_that_all_have(synthetic, tmp_path, caplog):
    changes = "corpus.folds=3", 'detection={classes=["phones"], min_examples=18}'
    job = detector_job(synthetic, *changes, stages=["mono", "ml"])
    classes = run_job(job, tmp_path, workers=0)["stages"]["ml"]["classes"]
    said = Counter(p for each in transcripts(tmp_path / "ml/test.ref.trn").values() for p in each)
    assert classes
    assert all(own["test"]["examples"] == said[name] for name, own in classes.items())
    assert "not pooled, as some folds have no detector" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ('detection.define={hiss=["S", "ZH"], "=hiss"=["S"]}', "define.hiss: 'ZH' is not among"),
        ('detection.classes=["nazal"]', "'nazal' is no phone and no class; did you mean 'nasal'"),
        ('detection.classes=["stop"]', r"'stop' \(none of the corpus's phones\) has no examples"),
        ('detection.classes=["OY"]', r"'OY' \(OY\) has no examples in the corpus"),
        ('stages.means.start="mono"', "a detector starts from phones"),
        ('stages.means.optimizer={name="ebw", groups=["filters"]}', "cannot train filters"),
        ('stages.means.start="bias"', "tune it last"),
        ('stages.mmi_filters.start="means"', "only detectors can start"),
        ('stages.mmi_filters.filterbank={sharing="class"}', "only a detector has a class"),
        ('stages.mmi_filters.filterbank={start="phonetic"}', "only a detector has a class"),
        ("stages.mmi_filters.fmllr={}", "do not combine with fmllr or lda"),
        ("stages.means.decode={beam=5}", "keeps its start's features and decoder"),
    ],
)
def test_a_faulty_job_is_refused_before_any_work(corpus_copy, tmp_path, change, message):
    edit(corpus_copy / "etc/synthetic.dic", "MOON", "OY OY\nMOON")
    with pytest.raises(UserError, match=message):
        run_job(detector_job(corpus_copy, change), tmp_path / "out", workers=0)
    assert not (tmp_path / "out").exists()
