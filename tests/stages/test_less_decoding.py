"""Stages that score dev seldom or never, and the sample of a large training set."""

import json
from collections import Counter
from types import SimpleNamespace

import pytest

from dist_train.cli import display
from dist_train.cluster.shard import Example
from dist_train.common.errors import UserError
from dist_train.experiments.run import run_job
from dist_train.experiments.sweeps.file import load_sweep
from dist_train.experiments.sweeps.running import run_sweep
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.statistics import GmmStatistics
from dist_train.stages import evaluation
from dist_train.stages.registry import load_job
from dist_train.tasks.detection.outcomes import Outcomes
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training import train_sample
from tests.builders import QUICK_JOB, small_job
from tests.cli.invoking import output, refusal
from tests.experiments.jobs import ADAPTED_JOB, stop_at, tracked_runs, transcripts

SELDOM = [
    *("stages.ml.iterations=3", "stages.ml.score=false", "stages.mmi.dev_every=2"),
    *("decode.lm_weights=[5, 9, 13]", "decode.word_penalties=[0]"),
]
PHONES = 'stages.phones={start="ml", criterion="ml", iterations=1, units="phones", dev_every=0}'


def run_sampled(job, out, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(train_sample, "WHOLE_MINUTES", 0.2)
        patch.setattr(train_sample, "SAMPLE_MINUTES", 0.15)
        return run_job(job, out, workers=0, **options)["stages"]


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("seldom")
    job = small_job(synthetic, *SELDOM, PHONES, "detection={min_examples=1}", "experiment=seldom")
    with pytest.raises(KeyboardInterrupt):
        run_sampled(job, out, report=stop_at("mmi", 1))
    return out, run_sampled(job, out)


def scored_at(stage):
    return [i for i, x in enumerate(stage["curves"][f"dev_{stage['metric']}"]) if x is not None]


def test_dev_is_scored_when_due_and_the_best_of_those_is_kept(finished):
    mmi, phones = finished[1]["mmi"], finished[1]["phones"]
    assert (scored_at(mmi), scored_at(phones), phones["best_iteration"]) == ([0, 2, 3], [1], 1)
    curve = mmi["curves"]["dev_wer"]
    assert mmi["dev"]["wer"] == curve[mmi["best_iteration"]] == min(curve[i] for i in (0, 2, 3))
    client, runs = tracked_runs("seldom")
    (run,) = (each.info.run_id for each in runs if each.info.run_name == "mmi")
    assert sorted(each.step for each in client.get_metric_history(run, "dev_error")) == [0, 2, 3]


def test_an_unscored_stage_keeps_its_last_model_with_the_middle_weights(finished):
    out, ml = finished[0], finished[1]["ml"]
    assert (ml["train"], ml["dev"], ml["test"], scored_at(ml)) == (None, None, None, [])
    assert (ml["best_iteration"], ml["tuned"]["lm_weight"]) == (3, 9)
    assert Recognizer.load(out / "ml/model").weights.lm_weight == 9
    assert not list((out / "ml").glob("*.trn"))


def test_tables_have_dashes_and_state_the_sample_and_compare_skips(finished, capsys):
    out, stages = finished
    display.show_stages(stages)
    shown = capsys.readouterr().out
    assert shown.splitlines()[2].split()[-5:-2] == ["-"] * 3
    assert f"from a sample of {stages['mmi']['train_sample']['utterances']} utterances" in shown
    tables = json.loads(output("compare", out, "--json", "--resamples=100"))["tables"]
    assert [row["label"] for table in tables for row in table["rows"]] == ["mmi", "phones"]
    assert "every stage has score = false" in refusal("compare", out / "ml")[1][0]


def test_every_train_file_of_every_stage_is_of_one_sample(finished):
    out, stages = finished
    ids = sorted(transcripts(out / "mmi/train.hyp.trn"))
    assert Outcomes.load(out / "phones", "train").utterances == ids
    for name in ("mmi", "phones"):
        references = transcripts(out / name / "train.ref.trn")
        assert sorted(references) == sorted(transcripts(out / name / "train.hyp.trn")) == ids
        assert (out / name / "train.utt2spk").read_text().split()[::2] == ids
        assert stages[name]["train"]["words"] == sum(map(len, references.values()))
        assert stages[name]["train_sample"]["utterances"] == len(ids) < 20


def test_the_sample_starts_above_an_hour_and_is_spread_over_the_speakers():
    six_seconds = SimpleNamespace(frames=600)
    examples = [
        Example(f"{min(i // 40, 9)}-{i}", str(min(i // 40, 9)), (), six_seconds) for i in range(601)
    ]
    assert train_sample.train_sample(examples[:600], 10) is None
    sample = train_sample.train_sample(examples, 10)
    assert sample == train_sample.train_sample(examples[::-1], 10)
    assert sample.description(examples)["minutes"] == pytest.approx(15, abs=0.11)
    assert sorted(Counter(key[0] for key in sample.minutes).values())[:9] == [15] * 9


def test_the_shortest_utterances_alone_are_trained_on_and_dev_is_decoded_once(synthetic, tmp_path):
    job = small_job(synthetic, "stages.ml.shortest=5", "stages.ml.dev_every=0").up_to("ml")
    lengths, splits, add, decode = [], [], GmmStatistics.add, evaluation.decode
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(GmmStatistics, "add", lambda *a: lengths.append(len(a[3].frames)) or add(*a))
        patch.setattr(evaluation, "decode", lambda *a: splits.append(a[1]) or decode(*a))
        train = run_job(job, tmp_path, workers=0)["data"]["train"]
    assert len(lengths) == 5 * (job.stages["ml"].iterations + 1)
    assert max(lengths) < train["frames"] / train["utterances"]
    assert sorted(splits) == ["dev", "test", "train"]


def test_folds_pool_what_there_is(synthetic, tmp_path):
    job = small_job(synthetic, *SELDOM, "corpus.folds=2", "stages.mmi.dev_every=0")
    ml, mmi = run_sampled(job, tmp_path).values()
    assert (ml["test"], scored_at(ml), scored_at(mmi)) == (None, [], [3])
    sizes = [fold["train_sample"]["utterances"] for fold in mmi["folds"]]
    assert mmi["train_sample"]["utterances"] == sum(sizes)


def test_divergence_before_any_dev_score_keeps_a_model(synthetic, tmp_path, monkeypatch):
    monkeypatch.setattr(GmmHmm, "has_diverged", lambda model: True)
    with pytest.raises(UserError, match="its last sound model, of iteration 0"):
        run_job(small_job(synthetic, *SELDOM[-2:], "stages.ml.dev_every=0"), tmp_path, workers=0)
    assert Recognizer.load(tmp_path / "ml/model").weights == (9, 0)


def test_a_sweep_needs_dev_scores_but_not_at_every_iteration(synthetic, tmp_path):
    path, changes = QUICK_JOB.with_name("sweeps") / "e_and_tau.toml", [f"corpus.path={synthetic}"]
    with pytest.raises(UserError, match="'mmi' has score = false"):
        load_sweep(path, [*changes, "stages.mmi.score=false"])
    sweep = load_sweep(path, [*changes, *SELDOM, "stages.mmi.iterations=2", "trials=1"])
    results = run_sweep(sweep, tmp_path, workers=0)
    assert results["winner"]["dev_error"] == results["stages"]["mmi"]["dev"]["wer"]


def test_the_usual_values_are_no_change(synthetic):
    usual = small_job(synthetic, "stages.ml.dev_every=1", "stages.ml.score=true")
    assert usual.stage_settings("ml") == small_job(synthetic).stage_settings("ml")
    assert usual.stage_settings("ml").keys().isdisjoint({"dev_every", "score"})
    assert small_job(synthetic, "stages.ml.dev_every=0").stage_settings("ml")["dev_every"] == 0


@pytest.mark.parametrize(
    ("job", "keys", "message"),
    [
        ("detectors", ["means.score=false"], "detectors are always scored"),
        ("words", ["me.score=false"], "a spotter is scored on dev at every"),
        ("words", ["duration.score=false"], "has no use for score"),
        ("classifier", ["shapes.dev_every=0"], "a classifier is scored on dev at every"),
        ("words", ["mono.score=false", "mono.dev_every=2"], "leave out dev_every"),
        ("words", ["mono.dev_every=-1"], "dev_every"),
    ],
)
def test_the_keys_are_refused_where_they_make_no_sense(job, keys, message):
    with pytest.raises(UserError, match=message):
        load_job(ADAPTED_JOB.with_stem(job), [f"stages.{key}" for key in keys])
