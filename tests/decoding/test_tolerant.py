"""Aligning with detours, on frames that are drawn from known states."""

import numpy as np
import pytest
from scipy.special import logsumexp

from dist_train.corpus.estimation import estimate_unigram
from dist_train.decoding.alignment import Aligner
from dist_train.decoding.anchors import Piece
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.placing import placed, timed_alignment
from dist_train.decoding.results import Clock
from dist_train.decoding.tolerant import TolerantAligner
from dist_train.models.topology import monophones
from tests.builders import THREE_PHONES, random_model, random_tying
from tests.oracles import plain_scores

GRAMMAR = Grammar(THREE_PHONES, estimate_unigram([], THREE_PHONES.words), 0.4)
PLAIN = monophones([2, 2, 2, 1], THREE_PHONES.phone_ids["sil"])
MODEL = random_model(PLAIN, dimensions=30, mixtures=99)
STAY = 10  # frames in each state


def spoken(*phones):
    hmms = (THREE_PHONES.phone_ids[each] for each in phones)
    states = np.concatenate([PLAIN.states[PLAIN.first[h] : PLAIN.first[h + 1]] for h in hmms])
    return MODEL.state_means()[np.repeat(states, STAY)]


def aligned(features, text, frames=None, exact=False):
    path = TolerantAligner(GRAMMAR, MODEL).align(features, words := text.split(), exact)
    piece = Piece(np.arange(len(features)) if frames is None else frames, np.arange(len(words)))
    found = timed_alignment([placed(path, piece, PLAIN)], words, Clock(THREE_PHONES, 0.01))
    return [each.rounded()[:3] for each in found.words], found


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_text_has_the_path_of_forced_alignment(seed):
    model = random_model(random_tying(PLAIN, 30, seed=seed), seed)
    features, words = np.random.default_rng(seed).normal(size=(40, 2)), list("ACBA")
    expected = Aligner(GRAMMAR, model).align(features, words)
    string, log_ratios = TolerantAligner(GRAMMAR, model).align(features, words, exact=True)
    assert string.states.tolist() == expected.states.tolist()
    assert string.boundaries.tolist() == expected.boundaries.tolist()
    scores = plain_scores(model, features).frames
    background = logsumexp(scores, axis=1) - np.log(model.num_states)
    assert log_ratios == pytest.approx(scores[np.arange(40), string.states] - background, abs=1e-6)


def test_speech_that_the_text_lacks_is_left_between_its_words():
    words, found = aligned(spoken("c", *"aaaa", "c", "b"), "B C")
    assert words == [("B", 0, 0.2), ("C", 1, 1.4)]
    assert [each.timed.rounded()[:3] for each in found.unmatched] == [("", 0.2, 1)]
    assert [each.label for each in found.phones] == ["c", "c", "b"]


def test_words_that_were_not_spoken_are_passed_over():
    words, found = aligned(spoken("a", "sil", "a"), "A " + "C " * 21 + "A")
    assert [each[0] for each in words] == ["A", "A"]
    assert [(each.words, each.end - each.start) for each in found.unmatched] == [(("C",) * 21, 0)]


def test_one_wrong_word_keeps_its_place_with_a_low_confidence():
    words, found = aligned(spoken("sil", "a", "sil"), "B")
    assert ([each[0] for each in words], found.unmatched) == (["B"], [])
    assert found.words[0].confidence < 0.1
    assert aligned(spoken("sil", "c", "sil"), "B")[1].words[0].confidence > 0.9


def test_a_few_frames_that_fit_very_badly_cost_a_true_text_no_word():
    features = spoken(*"caca")
    features[4::8] = 9 * spoken("b")[0]
    words, found = aligned(features, "B A B A")
    assert ([each[0] for each in words], found.unmatched) == (list("BABA"), [])


def test_an_unknown_word_takes_the_speech_between_its_neighbours():
    words, found = aligned(spoken("c", "a", "a", "c"), "B XYZZY B")
    assert words == [("B", 0, 0.2), ("XYZZY", 0.2, 0.6), ("B", 0.6, 0.8)]
    assert [each.label for each in found.phones] == ["c", "<spn>", "c"]
    assert found.words[1].confidence == 0


def test_the_middle_that_a_piece_leaves_out_is_unmatched():
    frames = np.r_[0:25, 1025:1050]
    words, found = aligned(spoken("c", "sil", "a"), "B A", frames)
    assert words == [("B", 0, 0.2), ("A", 10.3, 10.5)]
    assert [each.timed.rounded()[:3] for each in found.unmatched] == [("", 0.25, 10.25)]
