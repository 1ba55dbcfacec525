"""The code that a GPU runs, compiled for the CPU, against the CPU's own kernels."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from dist_train.common import devices
from dist_train.common.device_kernels import DeviceKernel
from dist_train.common.errors import SurroundingsError
from dist_train.criteria import base
from dist_train.experiments.run import run_job
from dist_train.models.gmm import on_device
from dist_train.models.gmm.model import flat_start
from dist_train.training import device_batches, passes
from tests.builders import small_job
from tests.criteria.test_criteria import SYSTEMS
from tests.training.devices import (
    NAMES,
    assert_same,
    assert_same_statistics,
    filter_learning,
    on_cpu_tensors,
    single_precision,
    statistics,
    supervised,
)

MOST_LAUNCHES = 200


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", NAMES)
def test_every_criterion_gives_the_same_statistics_without_the_cpu_s_sums(
    name, system, monkeypatch
):
    case = supervised(name, system)
    expected = statistics(*case)
    monkeypatch.delattr(base, "CpuSums")
    with on_cpu_tensors():
        assert_same(statistics(*case), expected)


@pytest.mark.parametrize("name", ["baum_welch", "viterbi"])
def test_an_utterance_that_is_too_short_is_skipped_alone(name):
    assert assert_same_statistics(*supervised(name, "monophones", ((4, 2), (4, 9))))


def test_viterbi_training_leaves_a_flat_start_by_baum_welch():
    pool, criterion, model = supervised("viterbi", "monophones")
    assert_same_statistics(pool, criterion, flat_start(model.topology, np.zeros(2), np.ones(2), 1))


def test_single_precision_features_and_many_stripes_of_frames():
    assert_same_statistics(
        *single_precision(supervised("mmi_pruned", "triphones", ((2, 200),))), 1e-3
    )


@pytest.mark.parametrize("name", ["baum_welch", "f_mde_pooled"])
def test_an_utterance_too_large_for_the_device_goes_to_the_cpu(name, monkeypatch):
    case, on_cpu, scored = supervised(name, "monophones", ((3, 9), (1, 60))), [], passes._scored
    expected = statistics(*case)
    monkeypatch.setattr(device_batches, "MOST_DENSITIES", 30 * case[2].num_gaussians)
    monkeypatch.setattr(passes, "_scored", lambda *a: on_cpu.extend(a[1]) or scored(*a))
    with on_cpu_tensors():
        assert_same(statistics(*case), expected)
    assert {len(example.x) for example in on_cpu} == {60}


@pytest.mark.parametrize("utterances", [1, 3])
@pytest.mark.parametrize("of_state", [(0, 0, 0, 0, 0), (1, 2, 0, 0, 0)])
@pytest.mark.parametrize("name", ["mmi_pruned", "smbr", "f_mde"])
def test_the_gradient_by_the_filters_is_the_same_across_batches(
    name, of_state, utterances, monkeypatch
):
    pool, criterion, model = filter_learning(name, "speaker", of_state)
    monkeypatch.setattr(device_batches, "CPU_SHARE", 1)
    monkeypatch.setattr(device_batches, "MOST_DENSITIES", 10 * utterances * model.num_gaussians)
    assert_same_statistics(pool, criterion, model)


class Launches(TorchDispatchMode):
    """Counts our kernels, the copies, and all that torch does but views: allocations too."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.counts, launch, numpy = Counter(), DeviceKernel.launch, torch.Tensor.numpy

        def launched(kernel, *arguments):
            self.counts[kernel.source.__name__] += 1
            launch(kernel, *arguments)

        def fetched(tensor, force=False):
            self.counts["torch"] += force  # on a GPU, a copy to the host
            return numpy(tensor, force=force)

        monkeypatch.setattr(DeviceKernel, "launch", launched)
        monkeypatch.setattr(torch.Tensor, "numpy", fetched)

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        is_view = function.is_view or name == "_unsafe_view"
        self.counts["torch"] += name == "lift_fresh" or not is_view  # on a GPU, a copy to it
        return function(*arguments, **options or {})


def launches(case, monkeypatch):
    """The launches of a pass over one shard, its setting up included."""
    pool, criterion, model = case
    del pool.shards[1:]
    monkeypatch.setattr(device_batches, "CPU_SHARE", 1)  # a GPU's batch
    with monkeypatch.context() as patch, on_cpu_tensors(), Launches(patch) as counter:
        statistics(pool, criterion, model)
    return counter.counts


KERNELS = {
    "baum_welch": {"forward": 1, "backward": 1},
    "viterbi": {"forward": 1, "trace_back": 1},
    "mmi_pruned": {"forward": 1, "backward": 1},
    "bmmi_exact": {"forward": 1, "backward": 1},
    "smbr_pruned": {"forward": 1, "backward": 1},
    "mce_string_three": {"forward": 1, "backward": 1},
    "pmce": {"forward": 2, "backward": 3},
    "pmce_substrings_pruned": {"forward": 2, "backward": 3},
    "f_mde_pieces": {"_score": 1, "_spread": 1},
    "spotter_paper": {"forward": 1, "trace_back": 1},
    "spotter_keywords": {"forward": 2, "backward": 2},
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_batch_s_launches_grow_with_neither_its_length_nor_its_size(name, monkeypatch):
    short, long = (
        launches(supervised(name, "triphones", [size]), monkeypatch) for size in ((4, 12), (9, 40))
    )
    assert short == long
    assert long.total() <= MOST_LAUNCHES
    assert long == KERNELS[name] | {"_mix": 1, "_share_out": 1, "torch": long["torch"]}


def test_the_fullest_batch_stays_within_the_launches_while_it_learns_filters(monkeypatch):
    for normalise in ("speaker", "utterance"):  # a process makes each front end once
        launches(filter_learning("f_mde", normalise), monkeypatch)
    one_bank, in_pairs, alone = (
        launches(filter_learning("pmce_substrings", *each), monkeypatch)
        for each in (["speaker", (0, 0, 0, 0, 0)], ["speaker"], ["utterance"])
    )
    assert one_bank == in_pairs == alone
    products = device_batches.MOST_DENSITIES // on_device.DENSITIES_AT_ONCE + 1
    case = filter_learning("pmce_substrings", "utterance")
    monkeypatch.setattr(on_device, "DENSITIES_AT_ONCE", 2 * case[2].num_gaussians)
    fullest = launches(case, monkeypatch)
    assert fullest["_mix"] >= products
    assert fullest.total() <= MOST_LAUNCHES
    assert_same_statistics(*case)


def test_a_gpu_without_the_extra_is_refused_by_its_name(synthetic, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "_has_extra", lambda: False)
    with pytest.raises(SurroundingsError, match=r"dist-train\[cuda\]"):
        run_job(small_job(synthetic, "device=cuda"), tmp_path, workers=0)


def test_a_whole_job_follows_the_same_course(synthetic, tmp_path):
    changes = ["stages.ml.iterations=4", "stages.mmi.iterations=1", "stages.ml.criterion.beam=300"]
    numba, tensors = (
        run_job(small_job(synthetic, *changes, *own), tmp_path / name, workers=0)["stages"]
        for name, own in (("a", []), ("b", ["device=cpu_tensors", f"store={tmp_path}/store"]))
    )
    for name, stage in numba.items():
        np.testing.assert_allclose(tensors[name]["objective"], stage["objective"], atol=2e-3)
