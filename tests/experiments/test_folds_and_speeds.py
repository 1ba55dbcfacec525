"""Jobs that cross-validate, and that train on copies at other speeds."""

import json
from collections import Counter

import pytest

from dist_train.cluster.pool import InProcessPool
from dist_train.corpus.arpa import format_arpa
from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.settings import SPLITS
from dist_train.corpus.synthetic import LEXICON
from dist_train.experiments.run import run_job
from dist_train.training import passes
from tests.builders import QUICK_JOB, assert_same_model, run_arguments, small_job
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import stop_at, transcripts

BRIEF = ["stages.ml.iterations=3", "stages.mmi.iterations=1", "decode.lm_weights=[9]"]
SPEEDS, FOLDS = "corpus.speeds=[0.9, 1.0, 1.1]", "corpus.folds=3"
SPEAKERS = [f"speaker0{index}" for index in range(8)]


def run_and_watch(job, out):
    """The results, and the sets that the workers were given each time."""
    dealt, distribute = [], InProcessPool.distribute

    def watched(pool, sets, whole_speakers):
        dealt.append(sets)
        distribute(pool, sets, whole_speakers)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(InProcessPool, "distribute", watched)
        return run_job(job, out, workers=0), dealt


@pytest.fixture(scope="module")
def folded(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("folded")
    return out, *run_and_watch(small_job(synthetic, *BRIEF, SPEEDS, FOLDS), out)


def speakers(examples):
    return {each.speaker for each in examples}


def assert_copies_are_of_train_alone(sets):
    expected = [(f"speed{s}-{e.id}", e.words) for s in (0.9, 1.1) for e in sets["train"]]
    assert sorted((each.id, each.words) for each in sets["copies"]) == sorted(expected)
    # No speaker is in two sets, and no copy, whose speaker has another name, is in any.
    assert sorted(name for split in SPLITS for name in speakers(sets[split])) == SPEAKERS


def test_copies_are_trained_on_and_never_scored(synthetic, tmp_path):
    plain = run_job(small_job(synthetic, *BRIEF), tmp_path / "plain", workers=0)
    results, (sets,) = run_and_watch(small_job(synthetic, *BRIEF, SPEEDS), tmp_path / "out")
    assert_copies_are_of_train_alone(sets)
    frames = {each.id: each.entry.frames for each in sets["copies"]}
    for each in sets["train"]:
        assert frames[f"speed0.9-{each.id}"] == pytest.approx(each.entry.frames / 0.9, abs=2)
    for name, stage in results["stages"].items():
        assert stage["objective"] != plain["stages"][name]["objective"]
    for split in SPLITS:
        assert results["data"][split] == plain["data"][split]
        scored = (tmp_path / run / f"mmi/{split}.ref.trn" for run in ("plain", "out"))
        assert len({path.read_text() for path in scored}) == 1


def test_each_speaker_is_tested_once_by_a_fold_that_never_heard_them(folded):
    out, _, dealt = folded
    assert len(dealt) == 3
    assert sorted(name for sets in dealt for name in speakers(sets["test"])) == SPEAKERS
    for sets in dealt:
        assert_copies_are_of_train_alone(sets)
    tested = Counter(key.split("-")[0] for key in transcripts(out / "mmi/test.hyp.trn"))
    assert tested == dict.fromkeys(SPEAKERS, 6)


def test_counts_are_pooled_and_agree_with_score_and_compare(folded):
    out, results, _ = folded
    (table,) = json.loads(output("compare", out, "--json"))["tables"]
    assert (table["by"], table["speakers"], table["baseline"]) == ("speaker", 8, "ml")
    for row, (name, stage) in zip(table["rows"], results["stages"].items(), strict=True):
        for split in SPLITS:
            errors, words = (sum(f[split][k] for f in stage["folds"]) for k in ("errors", "words"))
            assert (stage[split]["errors"], stage[split]["wer"]) == (errors, 100 * errors / words)
        files = (out / name / f"test.{side}.trn" for side in ("ref", "hyp"))
        assert json.loads(output("score", *files, "--json")) == stage["test"]
        assert row["error"]["value"] == pytest.approx(stage["test"]["wer"])
    assert (
        "a cross-validated run has only --on test" in refusal("compare", out, "--on", "dev")[1][0]
    )


def test_a_finished_job_prints_its_pooled_table_without_training(folded, synthetic, monkeypatch):
    out, results, _ = folded
    monkeypatch.delattr(passes, "accumulate")
    printed = output(*run_arguments(synthetic, out, *BRIEF, SPEEDS, FOLDS), "--workers", 0)
    (row,) = (line.split() for line in printed.splitlines() if line.startswith("mmi"))
    assert row[-5:-2] == [f"{results['stages']['mmi'][split]['wer']:.2f}" for split in SPLITS]
    assert "pooled over 3 folds" in printed


@pytest.mark.parametrize(
    ("text", "decoded_with", "warned"),
    [([["ME"]], "corpus", True), ([["ME"]], "unigram", False), ([], "corpus", False)],
)
def test_folds_warn_of_a_language_model_that_may_have_seen_their_text(
    synthetic, tmp_path, caplog, text, decoded_with, warned
):
    (tmp_path / "lm").write_text(format_arpa(estimate_unigram(text, LEXICON)))
    changes = [f"corpus.language_model={tmp_path}/lm", f"decode.language_model={decoded_with}"]
    job = small_job(synthetic, FOLDS, *changes)
    with pytest.raises(KeyboardInterrupt):
        run_job(job, tmp_path / "out", workers=0, report=stop_at("fold 1 ml", 0))
    assert ("error rates are too low" in caplog.text) == warned


def test_folds_resume(folded, synthetic, tmp_path):
    job = small_job(synthetic, *BRIEF, SPEEDS, FOLDS)
    with pytest.raises(KeyboardInterrupt):
        run_job(job, tmp_path, workers=0, report=stop_at("fold 2 ml", 1))
    first = json.loads((tmp_path / "_folds/1/results.json").read_text())["stages"]["mmi"]
    assert "it has not finished" in refusal("compare", tmp_path)[1][0]
    resumed = run_job(job, tmp_path, workers=0)["stages"]["mmi"]
    assert resumed["folds"][0] == first  # its seconds too, so it was not trained again
    assert resumed["test"] == folded[1]["stages"]["mmi"]["test"]
    for fold in "123":
        assert_same_model(*(run / "_folds" / fold / "mmi/model" for run in (folded[0], tmp_path)))


@pytest.mark.parametrize("changes", [[SPEEDS], [SPEEDS, FOLDS]])
def test_prepare_stores_and_lists_what_the_job_uses(synthetic, tmp_path, changes):
    store, settings = tmp_path / "store", [f"--set={each}" for each in changes]
    printed = output(
        "prepare", synthetic, "--out", store, "--job", QUICK_JOB, *settings, "--workers", 0
    )
    parts = {path: path.stat().st_ino for path in store.glob("*.arrow")}
    job = small_job(synthetic, *changes, f"store={store}", "stages.ml.iterations=0")
    job = job.model_copy(update={"stages": {"ml": job.stages["ml"]}})
    data = run_job(job, tmp_path / "out", workers=0)["data"]
    assert parts == {path: path.stat().st_ino for path in store.glob("*.arrow")}
    expected = [
        [split, *map(str, fold[split].values())]
        for fold in data.get("folds", [data])
        for split in (*SPLITS, "copies")
    ]
    assert [line.split()[-5:] for line in printed.splitlines()[2:]] == expected


def test_prepare_refuses_more_folds_than_speakers(synthetic, tmp_path):
    arguments = ["prepare", synthetic, "--out", tmp_path, "--set=corpus.folds=9", "--workers", 0]
    assert refusal(*arguments)[1] == [f"{synthetic}: has 8 speakers, too few for corpus.folds = 9"]
