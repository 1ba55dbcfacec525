import numpy as np
import pytest

from dist_train.benchmarks.bench import Measurement
from dist_train.benchmarks.peers.work import network
from dist_train.benchmarks.recipe.projection import BYTES_PER_SECOND, FRAMES, Costs
from dist_train.benchmarks.timing import Pass, race
from dist_train.benchmarks.training import share_that_differs
from tests.builders import tiny_system, tiny_utterances
from tests.oracles import every_path, plain_scores, sum_paths

SPACE, MODEL = tiny_system()


def test_a_peer_s_plain_hmm_has_the_likelihood_of_our_graph():
    features, words = tiny_utterances(frames=6)[0]
    graph, scores = SPACE.numerator(words), plain_scores(MODEL, features)
    states, alpha, moves, end = network(graph, MODEL, 1.0)
    first, *rest = (np.exp(scores.frames) / MODEL.self_loops)[:, states]
    alpha = alpha * first
    for densities in rest:
        alpha = alpha @ moves * densities
    assert np.log(alpha @ end) == pytest.approx(sum_paths(every_path(graph, scores), scores)[0])


def test_counts_are_compared_by_gaussian_or_else_by_state():
    ours = np.ones(8)
    assert share_that_differs(ours, np.array([2, 0, 1, 1, 1, 1, 1, 1.0]), MODEL) == 1 / 8
    assert share_that_differs(ours, np.array([2, 1, 3, 2.0]), MODEL) == 0


def test_speed_counts_for_nothing_when_the_answers_differ():
    row = Measurement("", 9, "", 5, agrees=False)
    assert (row.holds, row.verdict) == (False, "answers differ")


def test_sides_take_turns_and_keep_their_best_round():
    seconds = iter([3, 5, 1, 6, 2, 4])
    best = race(dict.fromkeys("ab", lambda: Pass(next(seconds), None)), rounds=3)
    assert (best["a"].seconds, best["b"].seconds) == (1, 4)


def test_the_projection_charges_each_level_of_the_tree():
    costs = Costs(0, 640 / FRAMES, 0, BYTES_PER_SECOND / 64, BYTES_PER_SECOND, 0.5, 0.25)
    assert costs.iteration_seconds(64) == pytest.approx(1 + 10 + (8 + 8) * 1.5 + 0.25)
