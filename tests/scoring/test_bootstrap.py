import tracemalloc

import numpy as np
import pytest
import scipy.stats

from dist_train.scoring import bootstrap
from dist_train.scoring.bootstrap import resample


def two_systems(generator, units, rates=(0.2, 0.15)):
    """Both find the same units hard. The expected error rates are `rates`."""
    labels = generator.integers(20, 60, units)
    hardness = generator.uniform(0.3, 1.7, (units, 1))
    return generator.binomial(labels[:, None], hardness * rates), labels


def test_intervals_match_scipy():
    errors, labels = two_systems(np.random.default_rng(1), 40)

    def rate_and_cut(before, after, labels, axis):
        before, after, labels = before.sum(axis), after.sum(axis), labels.sum(axis)
        return 100 * np.stack([after / labels, 1 - after / before])

    low, high = scipy.stats.bootstrap(
        (*errors.T, labels),
        rate_and_cut,
        paired=True,
        method="percentile",
        n_resamples=40_000,
        random_state=np.random.default_rng(2),
    ).confidence_interval
    rate, reduction = rate_and_cut(*errors.T, labels, axis=0)
    ours = resample(errors, labels, 40_000)
    assert ours.error_rate(1) == pytest.approx((rate, low[0], high[0]), abs=0.1)
    assert ours.relative_reduction(1, 0) == pytest.approx((reduction, low[1], high[1]), abs=0.5)


def test_a_case_on_paper():
    """The systems differ in one unit of three, which (2/3)³ of the resamples miss."""
    ours = resample(np.array([[2, 0], [2, 2], [2, 2]]), np.full(3, 10), 40_000)
    assert ours.p_value(1, 0) == ours.p_value(0, 1) == pytest.approx(2 * 8 / 27, abs=0.015)
    assert ours.error_rate(0) == (20, 20, 20)
    assert ours.relative_reduction(1, 0) == pytest.approx((100 / 3, 0, 100))  # 1/27 draw it thrice


def test_intervals_cover_the_truth_and_null_p_values_are_uniform():
    generator, trials = np.random.default_rng(3), []
    for seed in range(400):
        ours = resample(*two_systems(generator, 60, (0.2, 0.2)), 500, seed)
        rate, reduction = ours.error_rate(0), ours.relative_reduction(1, 0)
        p = ours.p_value(1, 0)
        trials.append(
            [rate.low <= 20 <= rate.high, reduction.low <= 0 <= reduction.high, p > 0.05, p > 0.5]
        )
    shares = np.mean(trials, axis=0)
    assert shares[:3] == pytest.approx(0.95, abs=0.03)
    assert shares[3] == pytest.approx(0.5, abs=0.08)


def test_pairing_finds_a_steady_gain_under_a_wide_spread():
    after = np.arange(1, 21) ** 2
    ours = resample(np.column_stack([after * 10, after * 9]), np.full(20, 5000), 999)
    assert ours.error_rate(1).high > ours.error_rate(0).value
    assert ours.relative_reduction(1, 0) == pytest.approx((10, 10, 10))
    assert ours.p_value(1, 0) == 2 / 1000
    assert ours.p_value(0, 0) == 1


def test_baselines_with_few_or_no_errors():
    errors = np.array([[0, 1, 1], [0, 0, 1], [0, 0, 1], [0, 0, 1]])
    ours = resample(errors, np.array([5, 0, 0, 0]), 1000)
    assert ours.relative_reduction(2, 0) is None
    assert ours.relative_reduction(2, 1)[:2] == (-300, -np.inf)
    assert ours.relative_reduction(0, 1) == (100, 0, 100)
    assert np.isfinite(ours.error_rate(2)).all()


def test_blocks_change_nothing(monkeypatch):
    data = two_systems(np.random.default_rng(4), 7)
    whole = resample(*data, 100)
    monkeypatch.setattr(bootstrap, "DRAWS_AT_ONCE", 21)
    np.testing.assert_array_equal(resample(*data, 100).errors, whole.errors)


def test_memory_is_bounded():
    data = two_systems(np.random.default_rng(5), 10_000)
    tracemalloc.start()
    try:
        resample(*data, 2000)  # all the draws at once would take 160 MB
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
