"""The recipe's benchmark: its ratios, the files that Kaldi gets, and our side on a small corpus."""

import pytest
import soundfile

from dist_train.benchmarks.peers import kaldi_files
from dist_train.benchmarks.recipe import ours
from dist_train.benchmarks.recipe.against_kaldi import OURS, PEER, compared, ratio_at_equal_wer
from dist_train.benchmarks.recipe.steps import Costs, Step
from dist_train.benchmarks.recipe.subject import Recipe
from dist_train.benchmarks.recipe.workers import two_against_one
from dist_train.benchmarks.timing import Pass
from dist_train.corpus.audio import duration
from tests.builders import QUICK_JOB, small_job
from tests.cli.invoking import refusal

SMALL_RECIPE = """
corpus.path = "unused"
[stages.lda]
criterion = "ml"
iterations = 3
[stages.sat]
start = "lda"
criterion = "ml"
fmllr = {}
iterations = 1
[stages.bmmi]
start = "sat"
criterion = "bmmi"
"""


def curve(*points):
    return [Step("", seconds, 1.0, wer) for seconds, wer in points]


def test_decoders_are_compared_at_the_lowest_wer_that_both_reach():
    one, other = curve((1, 30), (2, 21), (4, 19)), curve((5, 25), (12, 22), (20, 22))
    assert (ratio_at_equal_wer(one, other), ratio_at_equal_wer(other, one)) == (6, 1 / 6)


@pytest.mark.parametrize(("wer", "verdict"), [(20, "met"), (20.1, "answers differ")])
def test_the_recipe_must_be_no_worse_to_count_as_faster(wer, verdict):
    own = Costs(curve((1, None), (2, wer)), curve((1, None), (1, 9)), curve((1, 9)), curve((1, 9)))
    peer = Costs(curve((7, None), (5, 20)), curve((5, None), (3, 9)), curve((2, 9)), curve((6, 9)))
    rows = compared({OURS: own, PEER: peer})
    assert [(r.figure, r.verdict) for r in rows] == [
        (4, verdict),
        (4, "missed"),
        (6, "met"),
        (2, "missed"),
    ]
    assert [row.verdict for row in compared({OURS: own})] == ["not run"] * 4


@pytest.mark.parametrize(
    ("seconds", "target", "verdict"),
    [
        ([50, 95], 1.8, "met"),
        ([60, 100, 105, 125], 1.52, "met"),  # the machine itself allows only 1.6
        ([60, 100, 100, 100], 1.8, "missed"),
    ],
)
def test_independent_runs_are_timed_after_a_miss_and_can_lower_the_target(seconds, target, verdict):
    waiting, asked = list(seconds), []
    row = two_against_one(lambda workers: asked.append(workers) or Pass(waiting.pop(0), "same"))
    assert asked == [2, 1, 1, 1][: len(seconds)]
    assert (row.figure, row.target, row.verdict) == (seconds[1] / seconds[0], target, verdict)


def test_two_workers_must_give_the_answer_of_one():
    assert two_against_one(lambda workers: Pass(1 / workers, workers)).verdict == "answers differ"


def test_kaldi_gets_sorted_tables_and_the_whole_audio(synthetic, tmp_path):
    job = small_job(synthetic)
    utterances = kaldi_files.named(job.read_corpus().sets["train"][::-5], "train")
    kaldi_files.write_set(tmp_path, "train", utterances, job.frontend)
    tables = {each.name: each.read_text().splitlines() for each in tmp_path.glob("data/train/*")}
    assert [lines == sorted(lines) for lines in tables.values()] == [True] * 4
    assert len(tables["spk2utt"]) == len({each.speaker for each in utterances.values()}) > 1
    for audio, text, each in zip(
        tables["wav.scp"], tables["text"], utterances.values(), strict=True
    ):
        assert tuple(text.split()[1:]) == each.words
        assert soundfile.info(tmp_path / audio.split()[1]).duration == duration(each.recording)


def test_our_side_reports_each_step_and_decodes_only_the_adapted_model(
    synthetic, tmp_path, monkeypatch
):
    monkeypatch.setattr(ours, "BEAMS", (9, 13))
    (tmp_path / "job.toml").write_text(SMALL_RECIPE)
    costs = ours.run_here(Recipe(tmp_path / "job.toml", synthetic, tmp_path))
    assert [[(step.name, step.wer is not None) for step in part] for part in costs] == [
        [("features", False), ("lda", False), ("sat", True)],
        [("lattices", False), ("bmmi", True)],
        [("beam 9", True), ("beam 13", True)],
        [("lattices", False), ("bmmi", True)],
    ]
    assert [each.parent.name for each in tmp_path.glob("run/*/test.hyp.trn")] == ["sat"]


@pytest.mark.parametrize(
    ("option", "cause"),
    [(f"--job={QUICK_JOB}", "needs the stages lda, sat and bmmi"), ("--kaldi=.", "has no egs/wsj")],
)
def test_a_wrong_job_or_checkout_is_refused(synthetic, tmp_path, monkeypatch, option, cause):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "")  # the benchmarks set it
    arguments = "bench", "--only=recipe", f"--corpus={synthetic}", f"--out={tmp_path}", option
    assert cause in "".join(refusal(*arguments)[1])
