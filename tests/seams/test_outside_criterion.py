"""Another package adds a criterion through an entry point."""

import json
import math
import os
import shutil
import subprocess
import sys
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest

from dist_train.criteria import registry
from tests.builders import QUICK_JOB

PROGRAM = """
import json, sys
import torch
import dist_train

job, corpus, out = sys.argv[1:]
stage = {"start": "ml", "iterations": 2}
stage["criterion"] = {"name": "power", "power": 0.2, "acoustic_scale": 0.02}
changes = {"corpus.path": corpus, "stages.ml": {"criterion": "ml", "iterations": 4}}
results = dist_train.run(job, changes | {"stages.mmi": stage}, out=out, workers=0)

model = dist_train.load_model(f"{out}/ml/model")
torch.manual_seed(0)
scores = torch.randn(14, model.num_states, dtype=torch.float64, requires_grad=True)
power = dist_train.SequenceLoss(model, "power", power=0.2)
target = power.prepare(scores, "ME SEE")
assert torch.autograd.gradcheck(lambda x: power(x, target), scores, fast_mode=True)
losses = [power(scores, target).item(), dist_train.SequenceLoss(model)(scores, "ME SEE").item()]
print(json.dumps([results["stages"]["mmi"], *losses]))
"""


def test_an_installed_criterion_trains_in_a_job_and_is_a_loss(synthetic, tmp_path):
    source = shutil.copytree(Path(__file__).with_name("outside"), tmp_path / "source")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", *offline]
    subprocess.run([*pip, "--target", tmp_path / "site", source], check=True)

    path = os.pathsep.join([str(tmp_path / "site"), str(QUICK_JOB.parents[1])])
    command = [sys.executable, "-c", PROGRAM, QUICK_JOB, synthetic, tmp_path / "run"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}, text=True)
    result, power_loss, mmi_loss = json.loads(printed)
    assert (result["criterion"], result["optimizer"]) == ("power", "ebw")
    assert result["objective"][0] < result["objective"][-1] < 0
    assert power_loss == pytest.approx((1 - math.exp(-0.2 * mmi_loss)) / 0.2)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("mmi", "dist_train.criteria.mmi:MutualInformation", "another criterion has that name"),
        ("mine", "dist_train.criteria.mmi:MutualInformation", 'it needs name: Literal["mine"]'),
        ("mine", "dist_train:SequenceCriterion", "a subclass of SequenceCriterion with of_sums"),
        ("mine", "no_such_package:Criterion", "No module named 'no_such_package'"),
    ],
)
def test_an_unusable_entry_point_is_named_and_left_out(name, value, cause, monkeypatch, caplog):
    point = EntryPoint(name, value, registry.ENTRY_POINTS)
    monkeypatch.setattr(registry, "entry_points", lambda group: [point])
    assert tuple(registry.criteria.__wrapped__().values()) == registry.BUILT_IN
    assert f"the criterion '{name}' ({value}) is left out" in caplog.text
    assert cause in caplog.text
