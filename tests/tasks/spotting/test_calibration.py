import itertools

import numpy as np
import pytest
from scipy.special import expit

from dist_train.tasks.spotting.calibration import Calibration, fit_calibration, worth_accepting


def test_the_fit_finds_the_curve_that_made_the_hits():
    random = np.random.default_rng(0)
    scores = random.normal(40, 50, 20_000)
    hits = random.random(len(scores)) < expit(0.05 * scores - 3)
    assert fit_calibration(scores, hits) == pytest.approx((0.05, -3), rel=0.03)


@pytest.mark.parametrize(
    ("scores", "hits", "probabilities"),
    [
        pytest.param([], [], [], id="nothing"),
        pytest.param([1, 1, 9], [0, 0, 1], [1 / 4, 1 / 4, 2 / 3], id="separable"),
        pytest.param([1, 5, 9], [1, 1, 1], [4 / 5] * 3, id="only hits"),
        pytest.param([7, 7], [0, 1], [1 / 2] * 2, id="one score"),
        pytest.param([1, 9], [1, 0], [1 / 2] * 2, id="the wrong way round"),
    ],
)
def test_little_dev_speech_gives_no_certainty(scores, hits, probabilities):
    scores = np.array(scores, float)
    fitted = fit_calibration(scores, np.array(hits, bool))
    assert fitted.probabilities(scores) == pytest.approx(probabilities, abs=1e-3)


def test_extreme_scores_do_not_overflow():
    assert Calibration(1, 0).probabilities(np.array([-1e9, 1e9])).tolist() == [0, 1]


@pytest.mark.parametrize("seed", range(5))
def test_no_other_decisions_have_a_higher_expected_value(seed):
    random, seconds, beta = np.random.default_rng(seed), 300.0, 100.0
    keyword, p = random.integers(3, size=9), random.random(9)
    expected = np.array([p[keyword == each].sum() for each in keyword])
    gains = p / expected - beta * (1 - p) / (seconds - expected)
    best = max(itertools.product((False, True), repeat=9), key=gains.dot)
    assert tuple(worth_accepting(keyword, p, seconds, beta)) == best


def test_a_rare_keyword_needs_less_certainty():
    keyword, p = np.array([0, 1, 1, 1, 1]), np.array([0.5, 0.5, 1, 1, 1])
    assert worth_accepting(keyword, p, 2000, 999.9).tolist() == [True, False, True, True, True]
    assert not len(worth_accepting(keyword[:0], p[:0], 0, 999.9))
