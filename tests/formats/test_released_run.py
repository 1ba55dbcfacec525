"""A whole run folder that the first release wrote goes on in this one."""

import json
import shutil
from pathlib import Path
from unittest import mock

import pytest

import dist_train
from dist_train.training import passes

RELEASED = Path(__file__).with_name("released_run")
STORED = json.loads((RELEASED / "run/results.json").read_text())


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "copy"))
    return Path("run")


def test_it_resumes_without_training_or_decoding(run):
    kept = [path for path in run.glob("*/**/*") if path.is_file() and path.name != "inputs.json"]
    before = list(map(Path.read_bytes, kept))
    refusing = {name: mock.Mock(side_effect=AssertionError) for name in ("accumulate", "decode")}
    with mock.patch.multiple(passes, **refusing):
        assert dist_train.run("job.toml", out=run, workers=0) == STORED | {"version": 2}
    assert list(map(Path.read_bytes, kept)) == before
    assert not (run / "_superseded").exists()


def test_a_stage_that_stopped_before_its_scoring_and_a_new_stage_go_on_from_it(run):
    (run / "mmi/result.json").unlink()
    new = {"stages.mpe": {"start": "mmi", "criterion": "mpe", "iterations": 1}}
    with mock.patch.object(passes, "accumulate", wraps=passes.accumulate) as accumulate:
        stages = dist_train.run("job.toml", new, out=run, workers=0)["stages"]
    assert [call.args[1].name for call in accumulate.call_args_list] == ["mpe", "mpe"]
    for key in ("objective", "best_iteration", "tuned"):
        assert stages["mmi"][key] == STORED["stages"]["mmi"][key]
