import numpy as np
import pytest

from dist_train.models.emissions import Cells, Scorer
from dist_train.models.log_sum import exponentiate_blocks
from dist_train.models.scores import Posteriors
from dist_train.models.statistics import Statistics
from tests.builders import tiny_system, tiny_utterances
from tests.oracles import gaussian_log_densities, plain_scores

_, MODEL = tiny_system()
FEATURES = 3 * tiny_utterances(frames=37)[0][0]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_scores_are_the_mixture_densities(dtype, tolerance):
    scores = Scorer(MODEL, 0.3).score(FEATURES.astype(dtype)).scores
    expected = plain_scores(MODEL, FEATURES, 0.3)
    np.testing.assert_allclose(scores.frames, expected.frames, rtol=tolerance)
    np.testing.assert_allclose(scores.visits, expected.visits)


def test_only_the_states_asked_for_are_scored():
    frames = Scorer(MODEL).score(FEATURES, np.array([0, 2])).scores.frames
    np.testing.assert_allclose(frames[:, [0, 2]], plain_scores(MODEL, FEATURES).frames[:, [0, 2]])
    assert np.isneginf(frames[:, [1, 3]]).all()


def test_only_the_cells_asked_for_are_scored():
    cells = Cells(states=np.array([0, 2]), first=np.array([0, 1, 4]), times=np.array([5, 0, 5, 36]))
    frames, wanted = Scorer(MODEL).score(FEATURES, cells).scores.frames, (cells.times, [0, 2, 2, 2])
    np.testing.assert_allclose(frames[wanted], plain_scores(MODEL, FEATURES).frames[wanted])
    assert np.isfinite(frames).sum() == 4


def test_the_float32_exponential_is_good_to_the_rounding_of_its_argument():
    x = np.linspace(-60, 0, 100_001, dtype=np.float32)
    rows = np.stack((np.zeros_like(x), x))
    exponentiate_blocks(rows.ravel(), np.array([2]), np.array([0, len(x)]))
    assert (np.abs(rows[1] / np.exp(x.astype(np.float64)) - 1) < 1.2e-7 * (3 - x)).all()


def test_float32_statistics_do_not_depend_on_the_order_of_the_utterances():
    random, totals = np.random.default_rng(0), []
    emissions = Scorer(MODEL).score(FEATURES.astype(np.float32))
    terms = [Posteriors(random.normal(size=(37, 4)), random.random(4)) for _ in range(20)]
    for ordered in (terms, terms[::-1]):
        totals.append(Statistics.zeros(MODEL))
        for posteriors in ordered:
            totals[-1].add(emissions, float(posteriors.frames.sum()), posteriors)
    np.testing.assert_equal(vars(totals[0]), vars(totals[1]))


def test_signed_posteriors_are_shared_among_gaussians_and_split_by_sign():
    signed = np.random.default_rng(0).normal(size=(37, 4)) * [1, 0, 1, 1]
    statistics = Statistics.zeros(MODEL)
    emissions = Scorer(MODEL).score(FEATURES, np.array([0, 2, 3]))
    statistics.add(emissions, -2.0, Posteriors(signed, np.ones(4)))

    state = np.repeat(np.arange(4), np.diff(MODEL.first_gaussian))
    densities = np.exp(gaussian_log_densities(MODEL, FEATURES))
    counts = signed[:, state] * densities / (densities @ (state[:, None] == state))
    powers = np.column_stack((np.ones(37), FEATURES, FEATURES**2))
    np.testing.assert_allclose(statistics.numerator, counts.clip(min=0).T @ powers, atol=1e-5)
    np.testing.assert_allclose(statistics.denominator, -counts.clip(max=0).T @ powers, atol=1e-5)
    twice = statistics + statistics
    assert (twice.objective, twice.frames) == (-4.0, 74)
    np.testing.assert_array_equal(twice.denominator, 2 * statistics.denominator)
