"""Sums far past 2^30, where float64 alone rounds. Loud features stand in for many hours."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dist_train.criteria.ml import MaximumLikelihood
from dist_train.models import exact_statistics
from dist_train.training import aligned, passes, supervising
from tests.builders import pool_of, tiny_system

SPACE, QUIET = tiny_system()
LOUDNESS = 1000
MODEL = replace(QUIET, means=LOUDNESS * QUIET.means, variances=LOUDNESS**2 * QUIET.variances)
RANDOM = np.random.default_rng(0)
# The quiet ones fill the low bits.
FEATURES = [RANDOM.normal(0, LOUDNESS ** (i % 2), (100, 2)).astype(np.float32) for i in range(240)]


def pools():
    utterances = [(features, ["A", "B"]) for features in FEATURES]
    for workers in (1, 8, 16):
        yield pool_of(*(utterances[first::workers] for first in range(workers)), [])


def statistics(pool):
    supervising.supervise(pool, MaximumLikelihood(), MODEL, SPACE)
    return vars(passes.accumulate(pool, MaximumLikelihood(), MODEL, with_reference=False)[0])


def over_alignments(summed, powers):
    def terms(features, _):
        return (features[:, 0] > -LOUDNESS).astype(int), features.astype(float) ** powers

    def sums(pool):
        aligned.align_training(pool, SimpleNamespace(align=lambda features, words: words))
        return summed(pool, terms)

    return sums


SUMS = {
    "statistics": statistics,
    "moments": passes.feature_moments,
    "classes": over_alignments(aligned.class_sums, powers=[1, 2]),
    "scatter": over_alignments(aligned.total_scatter, powers=[1, 1]),
}


@pytest.fixture(autouse=True)
def _frequent_carries(monkeypatch):
    monkeypatch.setattr(exact_statistics, "FRAMES_BETWEEN_CARRIES", 300)


@pytest.mark.parametrize("name", SUMS)
def test_any_number_of_workers_gives_the_same_bits(name):
    one, *others = map(SUMS[name], pools())
    for other in others:
        np.testing.assert_equal(other, one)


def test_nothing_is_lost_in_carrying():
    pool, x = list(pools())[1], np.vstack(FEATURES).astype(float)
    expected = np.column_stack((np.ones(len(x)), x, x**2)).sum(axis=0)
    assert expected.max() > 2**33
    np.testing.assert_allclose(statistics(pool)["numerator"].sum(axis=0), expected, rtol=1e-3)
    classes, sums = SUMS["classes"](pool)
    assert classes.tolist() == [0, 1]
    np.testing.assert_allclose(sums.sum(axis=0), expected[[1, 4]], rtol=1e-9)
