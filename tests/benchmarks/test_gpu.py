import json

import pytest
import torch

from dist_train.benchmarks import gpu, subject, suite
from dist_train.common.errors import SurroundingsError
from dist_train.models.gmm import on_device
from dist_train.models.gmm.scoring import pack


def rows(synthetic, folder):
    listing = folder / "bench.json"
    _, found = suite.run_benchmarks(synthetic, ["gpu"], folder, listing, lambda *_: None)
    assert len(json.loads(listing.read_text())["rows"]) == len(found)
    return found


@pytest.fixture(autouse=True)
def _own_tracking(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "")  # the benchmarks set it


def test_without_a_gpu_it_says_so_and_is_not_among_the_usual(synthetic, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SurroundingsError, match=r"--only gpu: .*no GPU"):
        rows(synthetic, tmp_path)
    assert "gpu" not in suite.USUAL


def test_it_tells_a_device_that_agrees_from_one_that_does_not(synthetic, tmp_path, monkeypatch):
    monkeypatch.setattr(gpu, "DEVICE", "cpu_tensors")
    monkeypatch.setattr(gpu, "ROUNDS", 1)
    monkeypatch.setattr(subject, "GROWTH", (1, 1, 2))
    monkeypatch.setattr(subject, "MIXTURES", (2,))
    found = rows(synthetic, tmp_path)
    assert len(found) == 8
    assert [row.work for row in found if not (row.agrees and row.figure > 0)] == []

    monkeypatch.setattr(
        on_device, "pack", lambda model: (own := pack(model))._replace(factors=own.factors / 8)
    )
    assert {row.verdict for row in rows(synthetic, tmp_path)} == {"answers differ"}
