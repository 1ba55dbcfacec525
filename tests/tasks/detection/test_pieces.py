"""Lists for the pieces of an utterance, against the lists of those pieces as utterances."""

import numpy as np
import pytest

from dist_train.models.scores import Scores
from dist_train.tasks.detection.pieces import cut_into_pieces
from tests.builders import exact_graph
from tests.criteria.enumeration import OBJECTIVES, Enumeration
from tests.criteria.test_criteria import CRITERIA, SYSTEMS

WORDS = np.array([0, 1, 0, 2, 0, 1])  # A B A C A B
SPOKEN = [0, 1, 3, 0, 1, 3, 3, 4, 0, 1, 3]  # the states of A B A B, a silence, and A B


def scores_of(model):
    frames = np.random.default_rng(3).normal(0, 0.3, (len(SPOKEN), model.num_states))
    frames[np.arange(len(SPOKEN)), SPOKEN] += 3
    return Scores(frames, model.transition_scores()[1])


@pytest.mark.parametrize("shortest", [1, 3, 9])
def test_pieces_share_out_the_words_and_the_frames(shortest):
    space, model = SYSTEMS["monophones"]
    pieces = cut_into_pieces(space, WORDS, scores := scores_of(model), shortest, 1e9)
    assert (len(pieces) > 1) == (shortest < 9)
    assert min(len(each.scores.frames) for each in pieces) >= shortest
    np.testing.assert_array_equal(np.concatenate([each.words for each in pieces]), WORDS)
    np.testing.assert_array_equal(np.vstack([each.scores.frames for each in pieces]), scores.frames)


@pytest.mark.parametrize("name", ["f_mde_pieces", "mce_detector_pieces"])
def test_the_objective_is_the_sum_of_the_enumerated_pieces(name):
    criterion, (space, model) = CRITERIA[name], SYSTEMS["monophones"]
    scores, expected = scores_of(model), []
    for piece in cut_into_pieces(space, WORDS, scores, criterion.piece_frames, criterion.beam):
        assert len(piece.scores.frames) <= 6  # or there are too many paths to list
        case = Enumeration(exact_graph(space), *piece)
        expected.append(case.value_and_gradient(OBJECTIVES[criterion.name](criterion, case)))
    objectives, gradients = zip(*expected, strict=True)
    assert len(objectives) > 1
    listed = criterion.own_part(criterion.prepare(space, WORDS, lambda: scores))
    outcome = criterion.evaluate(listed, scores)
    assert outcome.objective == pytest.approx(sum(objectives))
    frames, visits = zip(*gradients, strict=True)
    np.testing.assert_allclose(outcome.gradient.frames, np.vstack(frames), atol=1e-10)
    np.testing.assert_allclose(outcome.gradient.visits, sum(visits), atol=1e-10)


def test_a_detector_scores_only_the_pieces_in_which_its_class_is_at_stake():
    space, model = SYSTEMS["monophones"]
    criterion = CRITERIA["f_mde_pooled_pieces"].model_copy(update={"competitors": 1})
    scores = scores_of(model)
    whole = criterion.prepare(space, WORDS, lambda: scores)
    own = criterion.own_part(whole)
    assert 0 < len(own.wanted.times) < len(whole.wanted.times)
    np.testing.assert_allclose(criterion.tally(own, scores), criterion.tally(whole, scores))
    informed = criterion.given(criterion.tally(whole, scores))
    found, expected = (informed.evaluate(each, scores).gradient.frames for each in (own, whole))
    np.testing.assert_allclose(found, expected, atol=1e-12)
