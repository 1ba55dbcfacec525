"""Jobs with trees, transforms, adaptation and phones."""

import json
from contextlib import nullcontext
from itertools import product

import numpy as np
import pytest

from dist_train.cli import display
from dist_train.cluster import meter
from dist_train.common.errors import UserError
from dist_train.common.progress import watching
from dist_train.corpus.synthetic import LEXICON
from dist_train.decoding.adaptation import Adaptation
from dist_train.experiments.run import run_job
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.builders import assert_same_model, dist_train
from tests.cli.invoking import output
from tests.experiments.jobs import ADAPTED_JOB, adapted_job, stop_at, transcripts

BRANCHES = {
    "kept": 'start="sat", criterion="mmi", iterations=0',
    "bigram": 'start="sat", criterion="mmi", iterations=0, language_model="bigram"',
    "weighted": 'start="sat", criterion="ml", iterations=0, decode={lm_weights=[400]}',
    "phones": 'start="sat", criterion="ml", iterations=1, units="phones"',
    "phone_mpe": 'start="phones", criterion="mpe", iterations=1, language_model="bigram"',
}


def branches(*names):
    return [f"stages.{name}={{{BRANCHES[name]}}}" for name in names]


@pytest.fixture(scope="module")
def told():
    """The label of each pass of the finished job, and the shares that it told."""
    return []


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory, told):
    out = tmp_path_factory.mktemp("finished")

    def watcher(label):
        told.append((label, shares := []))
        return nullcontext(shares.append)

    with pytest.MonkeyPatch.context() as patch, watching(watcher):
        patch.setattr(meter, "INTERVAL", 0)
        results = run_job(adapted_job(synthetic, *branches(*BRANCHES)), out, workers=0)
    return out, results["stages"]


def model_of(finished, stage):
    return Recognizer.load(finished[0] / stage / "model")


def assert_same_stages(one, other):
    for stage in ("mono", "tri", "sat", "pmce"):
        assert_same_model(one / stage / "model", other / stage / "model")
        with (
            np.load(one / stage / "model/steps.npz") as a,
            np.load(other / stage / "model/steps.npz") as b,
        ):
            np.testing.assert_equal(dict(a), dict(b))
        for name in ("test.hyp.trn", "dev.hyp.trn", "model/model.json", "model/lm.arpa"):
            assert (one / stage / name).read_text() == (other / stage / name).read_text()
        a, b = (json.loads((run / stage / "result.json").read_text()) for run in (one, other))
        assert a["objective"] == b["objective"]


def test_every_kind_of_pass_counts_steadily_to_its_end(finished, told):
    told = [(label, shares) for label, shares in told if shares]
    kinds = {"aligning", "adapting speakers", "making lattices", "accumulating", "decoding test"}
    assert kinds <= {label for label, _ in told}
    for label, shares in told:
        assert 0 < shares[0] < 1 == shares[-2], label
        assert (np.diff(shares[:-1]) > 0).all(), label


def test_a_tree_reaches_its_states_on_projected_features(finished):
    stages, tri = finished[1], model_of(finished, "tri")
    assert (stages["mono"]["states"], stages["tri"]["states"]) == (39, 50)
    (projection,) = tri.steps
    assert (projection.context, len(projection.matrix)) == (2, 16)
    assert tri.model.means.shape == (50, 16)
    assert stages["tri"]["train"]["wer"] <= stages["mono"]["train"]["wer"] < 20


def test_the_questions_are_checked_first_and_are_an_input(finished, synthetic, tmp_path):
    questions, out = tmp_path / "questions", tmp_path / "out"
    job = adapted_job(synthetic, f"stages.tri.tree.questions={questions}")
    job = job.model_copy(update={"stages": {name: job.stages[name] for name in ("mono", "tri")}})
    questions.write_text("M N NG\n")
    with pytest.raises(UserError, match="questions:1: not among the lexicon's phones: NG"):
        run_job(job, out, workers=0)
    assert not out.exists()
    runs = []
    for text in (
        "M N L\nAA AO UW\n",
        "M N L S SH F\nM N L SIL\nIY IH EH AA AO UW\nAA AO\nS SH\nM N\n",
    ):
        questions.write_text(text)
        runs.append(run_job(job, out, workers=0)["stages"])
    assert runs[0]["mono"] == runs[1]["mono"]
    trees = [stages["tri"] for stages in (*runs, finished[1])]
    assert [tree["states"] for tree in trees] == [50] * 3
    assert len({round(tree["objective"][0], 4) for tree in trees}) == 3


def test_adaptation_fits_the_speakers_and_a_discriminative_stage_keeps_it(finished):
    stages, sat, pmce = finished[1], model_of(finished, "sat"), model_of(finished, "pmce")
    assert stages["sat"]["objective"][0] > stages["tri"]["objective"][-1]
    assert [isinstance(step, Adaptation) for step in pmce.steps] == [False, True]
    np.testing.assert_array_equal(pmce.steps[1].model.means, model_of(finished, "tri").model.means)
    assert (np.diff(stages["pmce"]["objective"]) > 0).all()
    assert not np.array_equal(pmce.model.means, sat.model.means)


def test_test_transcripts_have_no_say_in_adaptation(finished, corpus_copy, tmp_path):
    path = corpus_copy / "etc/synthetic_test.transcription"
    path.write_text("".join(f"MOON MOON ({key})\n" for key in transcripts(path)))
    run_job(adapted_job(corpus_copy), tmp_path / "out", workers=0)
    assert_same_stages(finished[0], tmp_path / "out")


def test_no_iterations_keep_the_start(finished):
    out, stages = finished
    assert (len(stages["kept"]["objective"]), stages["kept"]["best_iteration"]) == (1, 0)
    assert_same_model(out / "sat/model", out / "kept/model")
    assert stages["kept"]["test"] == stages["sat"]["test"]


def test_a_stages_language_model_is_for_training_alone(finished):
    out, stages = finished
    assert stages["bigram"]["objective"] != stages["kept"]["objective"]
    for name in ("model/lm.arpa", "test.hyp.trn"):
        assert (out / "bigram" / name).read_text() == (out / "kept" / name).read_text()


def test_a_stages_decode_table_changes_only_its_own_keys(finished):
    stages = finished[1]
    assert stages["weighted"]["tuned"] == {"lm_weight": 400, "word_penalty": 0}
    assert stages["weighted"]["train"]["errors"] > stages["sat"]["train"]["errors"]
    assert model_of(finished, "weighted").weights.lm_weight == 400
    assert stages["phones"]["tuned"]["lm_weight"] == 9  # which runs after it


@pytest.mark.parametrize("name", ["phones", "phone_mpe"])
def test_phone_stages_score_a_pronunciation_of_the_words(finished, name):
    out, stages = finished
    stage, test = stages[name], stages[name]["test"]
    assert (stage["metric"], "wer" in test, "dev_per" in stage["curves"]) == ("per", False, True)
    assert test["per"] == pytest.approx(100 * test["errors"] / test["words"])
    assert stage["train"]["per"] < 15
    phones = transcripts(out / name / "test.ref.trn")
    for key, words in transcripts(out / "sat/test.ref.trn").items():
        ways = product(*(LEXICON[word] for word in words))
        assert " ".join(phones[key]) in map(" ".join, ways)


def test_the_summary_tells_phones_from_words_in_80_columns(finished, capsys, monkeypatch):
    monkeypatch.setattr(display.results, "_width", 80)
    display.show_stages(finished[1])
    header, _, *rows = map(str.split, capsys.readouterr().out.splitlines())
    assert header[-5:] == ["metric", "train", "dev", "test", "time"]
    for row, (name, stage) in zip(rows, finished[1].items(), strict=True):
        metric = "per" if "phone" in name else "wer"
        assert (row[0], row[-6], row[-3]) == (name, metric.upper(), f"{stage['test'][metric]:.2f}")


@pytest.mark.parametrize(("width", "has_method"), [(80, False), (160, True)])
def test_the_summary_drops_the_method_before_it_folds_a_name(
    finished, capsys, monkeypatch, width, has_method
):
    monkeypatch.setattr(display.results, "_width", width)
    stage = finished[1]["sat"] | {"criterion": "mce_lattice", "optimizer": "quickprop"}
    display.show_stages({"mce_lattice_4500": stage})
    header, _, row = map(str.split, capsys.readouterr().out.splitlines())
    assert (row[0], "method" in header) == ("mce_lattice_4500", has_method)


def test_compare_agrees_with_the_run(finished):
    words, phones = json.loads(output("compare", finished[0], "--json"))["tables"]
    assert [(t["metric"], t["baseline"]) for t in (words, phones)] == [
        ("wer", "sat"),
        ("per", "phones"),
    ]
    found = {row["label"]: row["error"]["value"] for row in words["rows"] + phones["rows"]}
    assert found == pytest.approx({n: s["test"][s["metric"]] for n, s in finished[1].items()})


def test_an_interrupted_job_resumes_to_the_same_bits(finished, synthetic, tmp_path):
    job = adapted_job(synthetic, *branches("phones", "phone_mpe"))
    for stage in ("tri", "sat", "pmce", "phone_mpe"):
        with pytest.raises(KeyboardInterrupt):
            run_job(job, tmp_path, workers=0, report=stop_at(stage, int(stage == "pmce")))
    run_job(job, tmp_path, workers=0)
    assert_same_stages(finished[0], tmp_path)
    assert_same_model(finished[0] / "phone_mpe/model", tmp_path / "phone_mpe/model")


def test_two_workers_give_the_same_bits(finished, synthetic, tmp_path):
    settings = [f"--set={each}" for each in (f"corpus.path={synthetic}", *branches("phones"))]
    result = dist_train("run", ADAPTED_JOB, *settings, "--out", tmp_path, "--workers", 2)
    assert result.returncode == 0, result.stderr
    assert_same_stages(finished[0], tmp_path)
    assert_same_model(finished[0] / "phones/model", tmp_path / "phones/model")
