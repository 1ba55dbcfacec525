import json
from pathlib import Path

import pytest

from dist_train.common.errors import UserError
from dist_train.results.comparison import as_json, compare_stages
from dist_train.results.loading import read_stages
from dist_train.stages.registry import result_kinds
from tests.finished_runs import stage, write_run


def compare(*folders, baselines=(), split="test", unit="speaker"):
    return compare_stages(
        read_stages(folders, split, "f", None, result_kinds()), baselines, split, unit, 1000
    )


def labels(tables):
    return [[row.stage.label for row in table.rows] for table in tables]


@pytest.fixture
def run(tmp_path):
    return write_run(tmp_path / "run", ml=stage(4), big=stage(2), mmi=stage(3, "mmi", "ml"))


def test_only_equal_references_share_a_table(tmp_path):
    write_run(
        tmp_path,
        ml=stage(),
        phones=stage(metric="per"),
        other_words=stage(label="B"),
        fewer=stage([2] * 11),
        mmi=stage(1, "mmi", "ml"),
    )
    assert labels(compare(tmp_path)) == [["ml", "mmi"], ["phones"], ["other_words"], ["fewer"]]
    tables = compare(tmp_path, baselines=["phones", "mmi"])
    assert [table.baseline.label for table in tables[:2]] == ["mmi", "phones"]


def test_utterances_are_paired_by_id_in_any_order(tmp_path):
    errors = [0, 1, 2, 3, 4, 5] * 2
    write_run(tmp_path, ml=stage([2 * n for n in errors]), mmi=stage(errors, "mmi", "ml"))
    for step, path in enumerate(sorted((tmp_path / "mmi").glob("test.*")), start=1):
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(lines[step:] + lines[:step]))
    (table,) = compare(tmp_path)
    assert table.rows[1].error.value == 25
    assert table.rows[1].against_baseline.reduction == (50, 50, 50)
    assert table.sizes == {"labels": 120, "utterances": 12, "speakers": 6}


def test_a_speakers_utterances_are_drawn_together(tmp_path):
    write_run(tmp_path, ml=stage([0] * 6 + [4] * 6))  # each speaker has one of each
    assert compare(tmp_path)[0].rows[0].error == (20, 20, 20)
    assert compare(tmp_path, unit="utterance")[0].rows[0].error.low < 15


def test_few_speakers_fall_back_to_utterances(tmp_path):
    assert compare(write_run(tmp_path / "a", ml=stage(speakers=5)))[0].unit == "speaker"
    assert compare(write_run(tmp_path / "b", ml=stage(speakers=4)))[0].unit == "utterance"


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["ml", "big", "mmi"], "ml"),
        (["mmi", "big"], "big"),
        (["ml", "big"], "big"),
        (["mmi"], "mmi"),
    ],
)
def test_default_baseline(run, names, expected):
    assert compare(*(run / name for name in names))[0].baseline.label == expected


def test_a_start_is_looked_for_in_its_own_run(run, tmp_path):
    other = write_run(tmp_path / "other", ml=stage(5))
    (table,) = compare(other, run)
    assert table.baseline.label == table.rows[-1].against_start.other.label == "run/ml"
    assert compare(other, run / "mmi")[0].rows[-1].against_start is None


def test_labels_are_unique_and_short(run, tmp_path, monkeypatch):
    monkeypatch.chdir(run / "ml")
    here = Path()
    assert labels(compare(here, here / "..", run)) == [["ml", "big", "mmi"]]
    twins = [write_run(tmp_path / name / "run", ml=stage()) for name in "ab"]
    assert labels(compare(*twins)) == [["a/run/ml", "b/run/ml"]]


def test_json_has_nulls_for_what_is_undefined(tmp_path):
    write_run(tmp_path, ml=stage(0), one=stage([1] + [0] * 11), mmi=stage(1, "mmi", "one"))
    text = json.dumps(as_json(compare(tmp_path, baselines=["ml"])), allow_nan=False)
    row = json.loads(text)["tables"][0]["rows"][2]
    assert row["against_baseline"] == {"label": "ml", "cut": None, "p_value": 2 / 1001}
    assert row["against_start"]["cut"]["low"] is None


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("results.json", None, "run: has neither results.json nor result.json"),
        ("results.json", '{"version": 1, "sta', "results.json: is damaged"),
        ("results.json", '{"version": 1, "stages": []}', "results.json: is damaged"),
        ("results.json", '{"version": 1, "stages": {}}', "results.json: has no finished stage"),
        ("results.json", '{"version": 1, "stages": {"ml": {}}}', "stage ml: is damaged .criterion"),
        ("results.json", '{"version": 3}', "results.json: has format version 3"),
        ("job.json", '{"version": 1, "settings": {"stages": {"mpe": {}}}}', "not finished mpe"),
        ("mmi/test.hyp.trn", None, "test.hyp.trn: no such file"),
        ("mmi/test.hyp.trn", "A (take (0))\n", "has no line in .*test.hyp.trn"),
        ("mmi/test.ref.trn", "A (take (0))\n", "has no line in .*test.ref.trn"),
        ("mmi/test.ref.trn", "", "test.ref.trn: has no transcripts"),
        ("mmi/test.utt2spk", None, "test.utt2spk: no such file"),
        ("mmi/test.utt2spk", "take (0) anna\n", "test.utt2spk:1: expected .* a tab"),
        ("mmi/test.utt2spk", "take (0)\tanna\n", "has no line in .*test.utt2spk"),
    ],
)
def test_damage_is_named(run, name, content, message):
    if content is None:
        (run / name).unlink()
    else:
        (run / name).write_text(content)
    with pytest.raises(UserError, match=message):
        compare(run)


def test_requests_that_cannot_be_met(run, tmp_path):
    with pytest.raises(UserError, match="absent: no such folder"):
        compare(tmp_path / "absent")
    with pytest.raises(UserError, match="did you mean 'mmi'"):
        compare(run, baselines=["mmii"])
    with pytest.raises(UserError, match="'ml' and 'big' are in one table"):
        compare(run, baselines=["ml", "big"])
    with pytest.raises(UserError, match=r"dev\.ref\.trn: no such file; a cross-validated"):
        compare(run, split="dev")
    with pytest.raises(UserError, match="has no error rate to compare"):
        compare(write_run(tmp_path / "detector", ml=stage(metric="f")))
    with pytest.raises(UserError, match="utt2spk: gives other speakers"):
        compare(run, write_run(tmp_path / "other", ml=stage(speakers=12)))
