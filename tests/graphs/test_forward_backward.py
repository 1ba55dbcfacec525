import math

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st

from dist_train.graphs import trellis
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import NONE, NoPathError
from dist_train.graphs.viterbi import best_path
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.scores import Scores
from dist_train.models.topology import monophones
from tests.builders import graph_of, random_case, seeds
from tests.oracles import assert_sums_paths, every_path


def test_a_case_solved_on_paper():
    # Three frames in two states: 001 has 0.5·0.2·0.9 = 0.09, and 011 has 0.5·0.6·0.9 = 0.27.
    graph = graph_of([(0, 1, 0, NONE, 0.0)], monophones([2], 0))
    scores = Scores(np.log([[0.5, 0.1], [0.2, 0.6], [0.3, 0.9]]), np.zeros(2))
    total, posteriors = forward_backward(graph, scores)
    assert math.exp(total) == pytest.approx(0.36)
    np.testing.assert_allclose(posteriors.frames, [[1, 0], [0.25, 0.75], [0, 1]])
    np.testing.assert_allclose(posteriors.visits, [1, 1])


@given(seeds, st.sampled_from([math.inf, 300.0]))  # in logarithms, and in probabilities
def test_agrees_with_path_enumeration(seed, beam):
    graph, scores = random_case(seed)
    assert_sums_paths(forward_backward(graph, scores, beam), every_path(graph, scores), scores)


@given(seeds, st.sampled_from([math.inf, 300.0]))
def test_agrees_with_enumeration_under_ties_and_impossible_states(seed, beam):
    graph, scores = random_case(seed)
    scores = scores._replace(frames=np.where(scores.frames < -1, -np.inf, scores.frames.round()))
    if paths := every_path(graph, scores):
        assert_sums_paths(forward_backward(graph, scores, beam), paths, scores)
    else:
        with pytest.raises(NoPathError):
            forward_backward(graph, scores, beam)


@given(seeds)
def test_is_exact_when_scores_leave_the_range_of_probabilities(seed):
    graph, scores = random_case(seed, spread=2000.0)
    assert_sums_paths(forward_backward(graph, scores), every_path(graph, scores), scores)


@given(seeds, st.sampled_from([2.0, 100.0, 2000.0]), st.sampled_from([0.5, 3.0, 300.0]))
def test_a_beam_gives_a_proper_distribution_over_fewer_paths(seed, spread, beam):
    graph, scores = random_case(seed, spread)
    pruned = forward_backward(graph, scores, beam)
    assert pruned.log_total <= forward_backward(graph, scores).log_total + 1e-8
    np.testing.assert_allclose(pruned.posteriors.frames.sum(axis=1), 1)


@pytest.mark.parametrize("beam", [math.inf, 300.0])
def test_agrees_with_hmmlearn(beam):
    random, states = np.random.default_rng(0), 5
    peer = GaussianHMM(states, covariance_type="diag")
    peer.startprob_ = random.dirichlet(np.ones(states))
    peer.transmat_ = random.dirichlet(np.ones(states), states)
    peer.means_ = random.normal(size=(states, 3))
    peer.covars_ = variances = random.uniform(0.5, 2, (states, 3))
    features, _ = peer.sample(400, random_state=1)

    # Node 1 + i is "leaving state i". Our states always pay to leave; hmmlearn's last does not.
    stay, arcs = np.diag(peer.transmat_), []
    for i in range(states):
        arcs.append((0, 1 + i, i, NONE, math.log(peer.startprob_[i])))
        arcs.append((1 + i, 1 + states, NONE, NONE, -math.log(1 - stay[i])))
        for j in set(range(states)) - {i}:
            arcs.append((1 + i, 1 + j, j, NONE, math.log(peer.transmat_[i, j] / (1 - stay[i]))))
    topology, first = monophones([1] * states, 0), np.arange(states + 1)
    model = GmmHmm(topology, stay, first, np.ones(states), peer.means_, variances, np.zeros(3))
    graph, scores = graph_of(arcs, topology), model.scorer().score(features).scores

    total, posteriors = forward_backward(graph, scores, beam)
    peer_total, peer_posteriors = peer.score_samples(features)
    assert total == pytest.approx(peer_total, rel=1e-12)
    np.testing.assert_allclose(posteriors.frames, peer_posteriors, atol=1e-9)
    path, (peer_score, peer_states) = best_path(graph, scores, beam), peer.decode(features)
    assert path.score == pytest.approx(peer_score, rel=1e-12)
    np.testing.assert_array_equal(path.states, peer_states)


def test_a_beam_that_loses_the_end_is_widened():
    graph = graph_of([(0, 1, 0, NONE, 0.0)], monophones([2], 0))
    scores = Scores(np.tile([0.0, -1000.0], (4, 1)), np.zeros(2))
    assert forward_backward(graph, scores, beam=5.0).log_total == pytest.approx(-1000)


def test_too_few_frames_have_no_path():
    graph = graph_of([(0, 1, 0, NONE, 0.0)], monophones([3], 0))
    with pytest.raises(NoPathError, match="2 frames"):
        forward_backward(graph, Scores(np.zeros((2, 3)), np.zeros(3)), beam=10.0)


def test_a_trellis_that_would_pass_its_limit_narrows_its_beam(monkeypatch):
    arcs = [(0, 1, 0, NONE, 0.0)] * 10 + [(0, 1, 0, NONE, -20.0)] * 10
    graph, scores = graph_of(arcs, monophones([1], 0)), Scores(np.zeros((50, 1)), np.zeros(1))
    monkeypatch.setattr(trellis, "USUAL_TOKENS_PER_FRAME", 1)
    for most, total in ((1000, 10 + 10 * math.exp(-20)), (500, 10)):
        monkeypatch.setattr(trellis, "MOST_TOKENS", most)
        assert forward_backward(graph, scores).log_total == pytest.approx(math.log(total), 1e-12)
    monkeypatch.setattr(trellis, "MOST_TOKENS", 200)  # no beam parts paths that tie
    with pytest.raises(NoPathError, match="too many to align"):
        forward_backward(graph, scores)


def test_an_empty_arc_may_not_lead_back():
    with pytest.raises(ValueError, match="higher node"):
        graph_of([(1, 0, NONE, NONE, 0.0)], monophones([1], 0))
