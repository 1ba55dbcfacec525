import pickle

import numpy as np
import pytest

from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import NONE, used_states
from dist_train.graphs.viterbi import best_path_posteriors
from dist_train.models.scores import Cells, Posteriors, Reached
from tests.builders import graph_of, tiny_system, tiny_utterances
from tests.oracles import gaussian_log_densities, plain_scores

SPACE, MODEL = tiny_system()
FEATURES = 3 * tiny_utterances(frames=37)[0][0]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_scores_are_the_mixture_densities(dtype, tolerance):
    scores = MODEL.scorer(0.3).score(FEATURES.astype(dtype)).scores
    expected = plain_scores(MODEL, FEATURES, 0.3)
    np.testing.assert_allclose(scores.frames, expected.frames, rtol=tolerance)
    np.testing.assert_allclose(scores.visits, expected.visits)


def test_only_the_states_asked_for_are_scored():
    frames = MODEL.scorer().score(FEATURES, np.array([0, 2])).scores.frames
    np.testing.assert_allclose(frames[:, [0, 2]], plain_scores(MODEL, FEATURES).frames[:, [0, 2]])
    assert np.isneginf(frames[:, [1, 3]]).all()


def test_only_runs_from_the_cells_asked_for_are_scored():
    cells = Cells(states=np.array([0, 2]), first=np.array([0, 1, 4]), times=np.array([5, 0, 5, 36]))
    frames, wanted = (
        MODEL.scorer().score(FEATURES, cells).scores.frames,
        (cells.times, [0, 2, 2, 2]),
    )
    np.testing.assert_allclose(frames[wanted], plain_scores(MODEL, FEATURES).frames[wanted])
    assert np.isfinite(frames).sum(axis=0).tolist() == [16, 0, 17, 0]


@pytest.mark.parametrize("beam", [3.0, 200.0, np.inf])
def test_a_search_that_scores_as_it_goes_finds_the_same_sum(beam):
    graph, features = SPACE.numerator(np.array([1, 1, 0])), np.tile(FEATURES, (4, 1))
    eager, lazy = (MODEL.scorer().score(np.float32(features), w).scores for w in (None, Reached()))
    expected, found = (forward_backward(graph, scores, beam) for scores in (eager, lazy))
    assert found.log_total == pytest.approx(expected.log_total, rel=1e-12)
    np.testing.assert_allclose(found.posteriors.frames, expected.posteriors.frames, atol=1e-12)
    assert np.isnan(lazy.frames).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("search", [forward_backward, best_path_posteriors])
def test_columns_for_a_transcripts_states_alone_give_the_same_statistics(search, dtype):
    graph = graph_of(
        [(0, 1, hmm := len(MODEL.topology.phone) - 1, NONE, 0.0), (1, 2, hmm - 1, NONE, 0.0)],
        MODEL.topology,
    )
    states, sums = used_states(graph), []
    for wanted in (None, Reached(states)):
        emissions, statistics = MODEL.scorer().score(dtype(FEATURES), wanted), MODEL.statistics()
        statistics.add(emissions, *search(graph, emissions.scores))
        sums.append(statistics)
    assert emissions.scores.frames.shape[1] == len(states) < MODEL.num_states
    assert sums[1].objective == pytest.approx(sums[0].objective)
    np.testing.assert_allclose(sums[1].numerator, sums[0].numerator, atol=1e-4)
    np.testing.assert_allclose(sums[1].visits, sums[0].visits)


def test_features_of_another_width_are_refused():
    with pytest.raises(ValueError, match="3 dimensions"):
        MODEL.scorer().score(np.zeros((5, 3)))


def test_statistics_travel_whole_and_their_zeros_take_no_room():
    statistics = MODEL.statistics()
    empty = len(pickle.dumps(statistics))
    statistics.add(MODEL.scorer().score(FEATURES), -2.0, Posteriors(np.ones((37, 4)), np.ones(4)))
    sent = pickle.dumps(statistics)
    np.testing.assert_equal(vars(pickle.loads(sent)), vars(statistics))
    assert len(sent) - empty > statistics.numerator.nbytes


def test_float32_statistics_do_not_depend_on_the_order_of_the_utterances():
    random, totals = np.random.default_rng(0), []
    emissions = MODEL.scorer().score(FEATURES.astype(np.float32))
    terms = [Posteriors(random.normal(size=(37, 4)), random.random(4)) for _ in range(20)]
    for ordered in (terms, terms[::-1]):
        totals.append(MODEL.statistics())
        for posteriors in ordered:
            totals[-1].add(emissions, float(posteriors.frames.sum()), posteriors)
    np.testing.assert_equal(vars(totals[0]), vars(totals[1]))


def test_signed_posteriors_are_shared_among_gaussians_and_split_by_sign():
    signed = np.random.default_rng(0).normal(size=(37, 4)) * [1, 0, 1, 1]
    statistics = MODEL.statistics()
    emissions = MODEL.scorer().score(FEATURES, np.array([0, 2, 3]))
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
