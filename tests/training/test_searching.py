"""The searches of a GPU's worker: scored on its device, and made on all its cores."""

import sys
import threading
from collections import defaultdict

import numpy as np
import pytest

from dist_train.cluster import workers
from dist_train.cluster.pool import InProcessPool
from dist_train.decoding import space
from dist_train.experiments.run import run_job
from dist_train.models.gmm import on_device
from dist_train.models.gmm.scoring import GmmScorer
from dist_train.training import lattice_store
from tests.builders import assert_same_model, small_job
from tests.training.devices import filter_learning, on_cpu_tensors

JOB = ["device=cpu_tensors", "stages.ml.iterations=3", "stages.mmi.iterations=1"]


@pytest.fixture
def _restless_threads():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


@pytest.mark.usefixtures("_restless_threads")
def test_a_job_searches_on_every_core_and_ends_as_on_one(synthetic, tmp_path, monkeypatch):
    threads, search = defaultdict(set), space.search

    def noted(*arguments, **options):
        threads[cores].add(threading.get_ident())
        return search(*arguments, **options)

    monkeypatch.setattr(space, "search", noted)
    monkeypatch.delattr(GmmScorer, "score")
    monkeypatch.setattr(lattice_store, "UTTERANCES_PER_FILE", 2)
    job = small_job(synthetic, *JOB, f"store={tmp_path}/store", "stages.ml.optimizer={}")
    for cores in (1, 3):
        monkeypatch.setattr(workers, "InProcessPool", lambda own, _, n=cores: InProcessPool(own, n))
        run_job(job, tmp_path / str(cores), workers=0)
    assert len(threads[1]) == 1
    assert len(threads[3]) > 3
    assert_same_model(tmp_path / "1/mmi/model", tmp_path / "3/mmi/model")
    for name in ("mmi/test.hyp.trn", "mmi/train.hyp.trn"):
        assert (tmp_path / "1" / name).read_text() == (tmp_path / "3" / name).read_text()
    one, three = (
        sorted(
            key
            for path in (tmp_path / each).rglob("*.arrow")
            for key in lattice_store._utterances(path)
        )
        for each in "13"
    )
    assert one == three != []


def test_a_long_utterance_is_scored_in_pieces_under_every_filterbank(monkeypatch):
    model = filter_learning("f_mde", "speaker")[2]
    features = np.random.default_rng(0).normal(size=(3, 23, model.means.shape[1]))
    monkeypatch.setattr(on_device, "DENSITIES_AT_ONCE", 5 * model.num_gaussians)
    with on_cpu_tensors():
        found = model.search_scorer(0.3).score(features).scores
    expected = model.scorer(0.3).score(features).scores
    np.testing.assert_allclose(found.frames, expected.frames, atol=1e-9)
    np.testing.assert_array_equal(found.visits, expected.visits)
