"""Passes on CPU tensors, set beside those of the CPU's own kernels."""

from contextlib import contextmanager
from dataclasses import fields
from functools import partial

import numpy as np
import torch

from dist_train.common.devices import using
from dist_train.tasks.spotting.minimum_error import MinimumErrorKeys
from dist_train.training.passes import accumulate
from dist_train.training.supervising import supervise
from tests.builders import UNPRUNED, pool_of, spoken, tiny_utterances
from tests.criteria.test_criteria import CRITERIA, SYSTEMS
from tests.tasks.spotting import test_criteria as spotting
from tests.training.test_filters import SPACE, filtered_model, front_end, spectra_pool

SPOTTERS = {f"spotter_{name}": keys for name, keys in spotting.CRITERIA.items()} | {
    "spotter_garbage": MinimumErrorKeys(slope=0.5, trains="garbage"),
    "spotter_keywords": MinimumErrorKeys(slope=0.5, trains="keywords", lattice=UNPRUNED),
}
NAMES = [*CRITERIA, *SPOTTERS]


def supervised(name, system, sizes=((4, 9), (4, 14))):
    """A pool, a criterion and a model. Each size is a count of utterances, and their frames."""
    if name in SPOTTERS:
        own = spotting.SYSTEMS[system]
        criterion, space, model = own.criterion(SPOTTERS[name]), own.space, own.model
        words = spotting.LEXICON.words
        made = [
            (features, [words[each] for each in text])
            for count, frames in sizes
            for features, text in (count * spotting.utterances(frames))[:count]
        ]
    else:
        criterion, (space, model) = CRITERIA[name], SYSTEMS[system]
        made = [
            each
            for seed, (count, frames) in enumerate(sizes)
            for each in spoken(count * tiny_utterances(seed, frames))[:count]
        ]
    pool = pool_of(made, [])
    supervise(pool, criterion, model, space)
    return pool, criterion, model


def single_precision(case):
    for example in case[0].shards[0].training:
        example.x = example.x.astype(np.float32)
    return case


def filter_learning(name, normalise, of_state=(1, 2, 0, 0, 0)):
    pool, model = spectra_pool(front_end(normalise)), filtered_model(front_end(normalise), of_state)
    supervise(pool, CRITERIA[name], model, SPACE)
    return pool, CRITERIA[name], model


def small(name):
    return supervised(name, "monophones", ((2, 4), (1, 6)))


# Small cases that, between them, take every branch of every kernel.
EVERY_KERNEL = [
    *(
        partial(small, name)
        for name in ("viterbi", "bmmi_exact", "smbr_pruned", "pmce_narrow", "spotter_paper")
    ),
    partial(small, "pmce_substrings_pruned"),
    partial(filter_learning, "f_mde", "speaker"),
]


@contextmanager
def on_cpu_tensors():
    # A tensor that is made without naming the device lands on "meta", and fails as on a GPU.
    with using("cpu_tensors"), torch.device("meta"):
        yield


def statistics(pool, criterion, model):
    return accumulate(pool, criterion, model, criterion.has_reference, model.filters is not None)


def assert_same(found, expected, tolerance=1e-7):
    assert found[1] == expected[1]
    assert expected[0].numerator.any()
    for field in fields(found[0]):
        pair = getattr(found[0], field.name), getattr(expected[0], field.name)
        np.testing.assert_allclose(*pair, atol=tolerance, err_msg=field.name)


def assert_same_statistics(pool, criterion, model, tolerance=1e-7):
    """Compare a pass on the device with one on the CPU, and return what they skip."""
    expected = statistics(pool, criterion, model)
    with on_cpu_tensors():
        assert_same(statistics(pool, criterion, model), expected, tolerance)
    return expected[1]
