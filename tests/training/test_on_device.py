"""The code that a GPU runs, on CPU tensors, against the numba path."""

from dataclasses import fields

import numpy as np
import pytest
import torch
from hypothesis import given

from dist_train.common.devices import put, using
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.experiments.run import run_job
from dist_train.graphs.batched import BatchedSums
from dist_train.graphs.summed import Summed
from dist_train.graphs.unrolling import Placed
from dist_train.training import on_device
from dist_train.training.passes import accumulate, supervise
from tests.builders import pool_of, random_case, seeds, small_job, spoken, tiny_utterances
from tests.criteria.test_criteria import CRITERIA, SYSTEMS
from tests.oracles import every_path, sum_paths
from tests.training.test_filters import SPACE, filtered_model, front_end, spectra_pool


def assert_same_statistics(pool, criterion, space, model):
    supervise(pool, criterion, model, space)
    options = criterion.has_reference, model.filters is not None
    expected, skipped = accumulate(pool, criterion, model, *options)
    # A tensor that is made without naming the device lands on "meta", and fails as on a GPU.
    with using("cpu_tensors"), torch.device("meta"):
        found, skips = accumulate(pool, criterion, model, *options)
    assert skips == skipped
    assert expected.numerator.any()
    for field in fields(found):
        pair = getattr(found, field.name), getattr(expected, field.name)
        np.testing.assert_allclose(*pair, atol=1e-7, err_msg=field.name)
    return skips


@given(seeds)
def test_batched_sums_agree_with_path_enumeration(seed):
    space, scores = random_case(seed)
    parts = [range(len(scores.frames)), range(len(scores.frames) - 1, len(scores.frames))]
    sums = BatchedSums([Placed(Summed(space), each) for each in parts], *map(put, scores[:2]))
    for index, part in enumerate(parts):
        own = scores._replace(frames=scores.frames[part])
        total, expected = sum_paths(every_path(space, own), own)
        frames, visits = sums.gradient(put(np.eye(2)[index]))
        assert sums.values[index] == pytest.approx(total)
        np.testing.assert_allclose(frames[part.start :], expected.frames, atol=1e-9)
        np.testing.assert_allclose(visits, expected.visits, atol=1e-9)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", CRITERIA)
def test_every_criterion_gives_the_same_statistics(name, system):
    pool = pool_of(spoken(tiny_utterances(frames=9) + tiny_utterances(1, frames=14)), [])
    assert_same_statistics(pool, CRITERIA[name], *SYSTEMS[system])


def test_an_utterance_that_is_too_short_is_skipped_alone():
    pool = pool_of(spoken(tiny_utterances(frames=2) + tiny_utterances(frames=9)))
    assert assert_same_statistics(pool, MaximumLikelihood(), *SYSTEMS["monophones"])


@pytest.mark.parametrize("of_state", [(0, 0, 0, 0, 0), (1, 2, 0, 0, 0)])
@pytest.mark.parametrize("name", ["mmi_pruned", "smbr", "f_mde"])
def test_the_gradient_by_the_filters_is_the_same_across_batches(name, of_state, monkeypatch):
    monkeypatch.setattr(on_device, "MOST_DENSITIES", 150)
    model = filtered_model(front_end(), of_state)
    assert_same_statistics(spectra_pool(front_end()), CRITERIA[name], SPACE, model)


def test_a_whole_job_follows_the_same_course(synthetic, tmp_path):
    changes = ["stages.ml.iterations=4", "stages.mmi.iterations=1", "stages.ml.criterion.beam=300"]
    numba, tensors = (
        run_job(small_job(synthetic, *changes, *own), tmp_path / name, workers=0)["stages"]
        for name, own in (("a", []), ("b", ["device=cpu_tensors", f"store={tmp_path}/store"]))
    )
    for name, stage in numba.items():
        np.testing.assert_allclose(tensors[name]["objective"], stage["objective"], atol=2e-3)
