"""The acoustic look-ahead against the best ways on through every triphone, and its use."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given

from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.lexicon import make_lexicon
from dist_train.decoding import lookahead
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lookahead import PHONE_COST, entering, leaving, with_futures
from dist_train.decoding.space import AS_THEY_ARE, Space
from dist_train.graphs.lattice import LatticeSettings
from dist_train.models.gmm import scoring
from dist_train.models.scores import Scores, WhereSearched
from dist_train.models.topology import PLACES, Contexts, hmms_of, monophones
from tests.builders import random_model, seeds
from tests.decoding.systems import random_scores, system, systems

PHONES = range(4)


def chain(topology, *context):
    hmm = int(hmms_of(topology, Contexts(*map(np.array, context))))
    return hmm, topology.states[topology.first[hmm] : topology.first[hmm + 1]]


def move_costs(topology):
    """[state, next state] log weights, from each HMM and each pair of neighbours."""
    moves = np.where(np.eye(topology.states.max() + 1), 0.0, -np.inf)
    for left, phone in product(PHONES, repeat=2):
        others = list(product(range(PLACES), PHONES))
        before = [chain(topology, place, other, left, phone)[1] for place, other in others]
        for place, right in others:
            states = chain(topology, place, left, phone, right)[1]
            moves[states[:-1], states[1:]] = 0
            lasts = [each[-1] for each in before]
            moves[lasts, states[0]] = np.maximum(moves[lasts, states[0]], -PHONE_COST)
    return moves


@given(systems, seeds)
def test_the_futures_are_the_best_ways_on_through_any_phones(both, seed):
    space, scores = both[0], random_scores(both[0], seed, 6)
    hmms, moves = space._hmms, move_costs(space.topology)
    ((_, futures),) = with_futures(hmms.loop, scores.blocks(), 0.5)
    beta = np.zeros(len(moves))
    for frame, future in zip(0.5 * scores.frames[::-1], futures[::-1], strict=True):
        np.testing.assert_allclose(future[: len(beta)], beta, atol=1e-5)
        left, phone, right = np.random.default_rng(seed).integers(4, size=3)
        firsts = [chain(space.topology, p, left, phone, r)[1][0] for p, r in np.ndindex(PLACES, 4)]
        begun = entering(hmms.loop, future, left * (hmms.lefts.shape[1] > 1), phone)
        assert begun == pytest.approx((frame + beta)[firsts].max(), abs=1e-5)
        earlier = chain(space.topology, 0, right, left, phone)[0]
        assert leaving(hmms.loop, future, hmms.right_class[earlier]) >= begun
        beta = (moves + frame + beta).max(axis=1) - (frame + beta).max()


@pytest.mark.parametrize("size", [1, 7, 13, 100])
def test_the_futures_do_not_depend_on_the_blocks(monkeypatch, size):
    monkeypatch.setattr(lookahead, "WINDOW", 10)
    monkeypatch.setattr(lookahead, "HORIZON", 3)
    space, _ = system()
    scores = random_scores(space, 0, 43)
    cut = SimpleNamespace(blocks=lambda: (scores.frames[t : t + size] for t in range(0, 43, size)))
    whole, pieced = (
        np.vstack([np.hstack(run) for run in with_futures(space._hmms.loop, each.blocks(), 1.0)])
        for each in (scores, cut)
    )
    np.testing.assert_array_equal(pieced, whole)
    np.testing.assert_array_equal(whole[:, : scores.frames.shape[1]], scores.frames)


def test_a_narrow_beam_keeps_a_word_that_starts_badly_and_ends_well():
    lexicon = make_lexicon({"A": [("a",)], "B": [("b",)]}, "s", [])
    grammar = Grammar(lexicon, estimate_unigram([], lexicon.words), 0.5)
    frames = np.full((3, 9), -50.0)
    frames[[0, 1, 2], [0, 1, 2]], frames[[0, 1, 2], [3, 4, 5]] = (-10, 0, 0), (0, 0, -20)
    decoder = Decoder(Space(grammar, monophones([3] * 3, 2)), AS_THEY_ARE, 3.0)
    assert decoder.transcribe(Scores(frames, np.zeros(9))) == ["A"]


def test_impossible_states_and_frames_leave_the_futures_finite():
    space, _ = system()
    scores = random_scores(space, 0, 9)
    scores.frames[:, ::2] = scores.frames[5] = -np.inf
    assert all(
        np.isfinite(run).all() for _, run in with_futures(space._hmms.loop, scores.blocks(), 1.0)
    )


@pytest.mark.parametrize("search_beam", [14.0, 1e9])
def test_a_search_that_scores_as_it_goes_makes_the_same_lattice(monkeypatch, search_beam):
    monkeypatch.setattr(lookahead, "WINDOW", 10)
    monkeypatch.setattr(lookahead, "HORIZON", 8)
    monkeypatch.setattr(scoring, "FEWEST_LAZY_STATES", 0)
    monkeypatch.setattr(scoring, "FEWEST_LAZY_PER_STATE", 0)
    space, _ = system()
    scorer, settings = (
        random_model(space.topology).scorer(),
        LatticeSettings(search_beam=search_beam, beam=3),
    )
    features = np.random.default_rng(0).normal(size=(45, 2)).astype(np.float32)
    eager, lazy = (scorer.score(features, wanted).scores for wanted in (None, WhereSearched()))
    expected, found = (
        space.denominator(np.array([1, 0]), lambda s=s: s, settings) for s in (eager, lazy)
    )
    np.testing.assert_equal(found, expected)
    assert np.isnan(lazy.frames).any()
    single = np.diff(random_model(space.topology).first_gaussian) == 1
    np.testing.assert_allclose(lazy.rough[:, single], eager.frames[:, single], atol=1e-3)
