import math

import numpy as np

from dist_train.common.exact_sums import ExactSum, on_grid


def test_a_sum_as_large_as_a_million_hours_give_is_rounded_only_once():
    random = np.random.default_rng(0)
    terms = on_grid(
        random.normal(1, 1, (400, 5)) * 2.0 ** random.integers(40, size=(400, 5)), 2**-23
    )
    expected = [math.fsum(column) for column in terms.T]
    assert (terms.sum(axis=0) != expected).any()
    for workers in (1, 8, 16):
        shards = [sum(terms[first::workers], ExactSum()) for first in range(workers)]
        assert sum(shards, ExactSum()).value.tolist() == expected


def test_small_and_infinite_sums_are_the_ordinary_ones():
    assert (ExactSum() + 1e-30 + 3e-30).value == 1e-30 + 3e-30
    assert (ExactSum() + 1e12 + -np.inf).value == -np.inf
