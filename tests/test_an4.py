"""The main job on real speech."""

import json

import jiwer
import pytest

from tests.builders import QUICK_JOB, dist_train


@pytest.fixture(scope="module")
def trained(an4, tmp_path_factory):
    out = tmp_path_factory.mktemp("an4")
    result = dist_train("run", QUICK_JOB, f"--set=corpus.path={an4}", "--out", out, "--workers", 2)
    assert result.returncode == 0, result.stderr
    return out, json.loads((out / "results.json").read_text())["stages"]


def test_the_baseline_is_sound(trained):
    test = trained[1]["ml"]["test"]
    assert test["words"] == 773
    assert test["wer"] <= 12


def test_mmi_raises_its_objective_and_cuts_the_training_errors(trained):
    ml, mmi = trained[1]["ml"], trained[1]["mmi"]
    assert mmi["objective"] == sorted(set(mmi["objective"]))
    assert mmi["train"]["errors"] <= 0.7 * ml["train"]["errors"]


@pytest.mark.parametrize("stage", ["ml", "mmi"])
def test_jiwer_finds_the_same_errors_in_the_written_transcripts(trained, stage):
    out, stages = trained
    references, hypotheses = (
        [line.rpartition("(")[0] for line in (out / stage / name).read_text().splitlines()]
        for name in ("test.ref.trn", "test.hyp.trn")
    )
    assert 100 * jiwer.wer(references, hypotheses) == pytest.approx(stages[stage]["test"]["wer"])
