import numpy as np
import pytest
from hypothesis import given
from scipy.special import softmax

from dist_train.graphs.expected_gain import Gains, expected_gain
from dist_train.graphs.graph import NONE
from tests.builders import UNPRUNED, random_case, seeds
from tests.exact.lattice_search import make_lattice, search_spans
from tests.oracles import every_path, spelled_out


@pytest.mark.parametrize("spread", [1, 400])
@given(seed=seeds)
def test_gains_of_phones_and_of_frames_agree_with_path_enumeration(spread, seed):
    graph, scores = random_case(seed, spread)
    random, times = np.random.default_rng(seed), np.arange(len(scores.frames))
    rewarded, by_phone = random.integers(5, size=len(times)), random.normal(size=(4, 6, 6))
    paths = every_path(graph, scores)
    gains = np.array(
        [
            (rewarded == path.states).sum()
            + sum(by_phone[graph.hmm[a], s, e] for a, s, e in path.spans if graph.hmm[a] != NONE)
            for path in paths
        ]
    )
    shares = softmax([path.score for path in paths])
    frames, visits = np.zeros(scores.frames.shape), np.zeros(scores.visits.shape)
    for path, weight in zip(paths, shares * (gains - shares @ gains), strict=True):
        frames[times, path.states] += weight
        np.add.at(visits, list(path.visited), weight)

    lattice = make_lattice(graph, search_spans(graph, scores, UNPRUNED))
    mean, gradient = spelled_out(
        expected_gain(lattice, scores, Gains(by_phone[lattice.segments], rewarded)), scores
    )
    assert mean == pytest.approx(shares @ gains)
    np.testing.assert_allclose(gradient.frames, frames, atol=1e-9)
    np.testing.assert_allclose(gradient.visits, visits, atol=1e-9)
