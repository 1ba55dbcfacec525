from types import SimpleNamespace

import numpy as np
import pytest

from dist_train.common.errors import UserError
from dist_train.graphs.phone_string import PhoneString
from dist_train.models.lda import LdaSettings
from dist_train.models.topology import Contexts, hmms_of, monophones
from dist_train.models.tying import TreeSettings
from dist_train.training.aligned import align_training
from dist_train.training.rebuilding import estimate_projection, restart_model
from tests.builders import pool_of

PLAIN = monophones([2, 2, 2], silence=2)
MEANS = 3 * np.random.default_rng(0).normal(size=(6, 3))
GIVEN = SimpleNamespace(align=lambda features, words: words)  # the "words" are the alignment


def utterance(seed):
    """Phone 0 starts 4 higher after phone 1. Each state lasts 2 to 4 frames."""
    random = np.random.default_rng(seed)
    phones, stays = random.integers(3, size=6), random.integers(2, 5, size=(6, 2))
    contexts = Contexts(np.full(6, 3), np.append(2, phones[:-1]), phones, np.append(phones[1:], 2))
    states = np.repeat(2 * phones[:, None] + [0, 1], stays.ravel())
    raised = (states == 0) & np.repeat(contexts.left == 1, stays.sum(axis=1))
    features = random.normal(MEANS[states] + 4 * raised[:, None]).astype(np.float32)
    return features, PhoneString(contexts, phones, np.append(0, stays.sum(axis=1).cumsum()), states)


UTTERANCES = [utterance(seed) for seed in range(80)]
FEATURES = np.vstack([features for features, _ in UTTERANCES]).astype(float)
STATES = np.concatenate([string.states for _, string in UTTERANCES])


def aligned(*shards):
    pool = pool_of(*shards or [UTTERANCES])
    align_training(pool, GIVEN)
    return pool


def test_a_restarted_model_has_the_moments_and_durations_of_its_states():
    model = restart_model(aligned(), PLAIN, 0.01, None, None)
    groups = [FEATURES[state == STATES] for state in range(6)]
    visits = np.bincount(np.concatenate([string.contexts.phone for _, string in UTTERANCES]))
    np.testing.assert_allclose(model.means, [x.mean(axis=0) for x in groups], atol=1e-6)
    np.testing.assert_allclose(model.variances, [x.var(axis=0) for x in groups], atol=1e-6)
    np.testing.assert_allclose(model.self_loops, 1 - visits.repeat(2) / np.bincount(STATES))
    within = sum(len(x) * x.var(axis=0) for x in groups) / len(STATES)
    np.testing.assert_allclose(model.variance_floor, 0.01 * within, atol=1e-6)


def test_a_new_tree_finds_the_effect_of_a_neighbour():
    model = restart_model(aligned(), PLAIN, 0.01, TreeSettings(states=7, frames_per_state=20), None)
    tied = model.topology
    starts = tied.states[tied.first[hmms_of(tied, Contexts(3, np.arange(3), 0, 2))]]
    np.testing.assert_allclose(model.means[starts], MEANS[0] + [[0], [4], [0]], atol=0.3)


def projected(iterations):
    settings = LdaSettings(context=1, dimensions=4, mllt_iterations=iterations)
    projection = estimate_projection(aligned(), 2, settings)
    assert projection.matrix.shape == (4, 2 * 3 + 1)
    return np.vstack([projection.apply(features) for features, _ in UTTERANCES])


def test_lda_centres_the_frames_and_whitens_the_states():
    y = projected(0)
    groups = [y[state == STATES] for state in range(6)]
    within = sum(len(each) * np.cov(each.T, bias=True) for each in groups) / len(STATES)
    np.testing.assert_allclose(y.mean(axis=0), 0, atol=1e-4)
    np.testing.assert_allclose(within, np.eye(4), atol=1e-4)


def test_mllt_suits_the_projection_to_diagonal_gaussians():
    def likelihood(y):
        spreads = np.array([np.log(y[state == STATES].std(axis=0)).sum() for state in range(6)])
        return np.linalg.slogdet(np.cov(y.T))[1] / 2 - spreads[STATES].mean()

    assert likelihood(projected(10)) > likelihood(projected(0)) + 0.01


def test_the_shards_and_unaligned_utterances_change_no_bit():
    unaligned = [(np.ones((4, 3), np.float32), None)]
    pools = aligned(), aligned(UTTERANCES[50:] + unaligned, [], unaligned, UTTERANCES[:50])
    tree, lda = TreeSettings(states=9, frames_per_state=20), LdaSettings(context=1, dimensions=4)
    np.testing.assert_equal(*(restart_model(p, PLAIN, 0.01, tree, None).to_arrays() for p in pools))
    np.testing.assert_equal(*(estimate_projection(pool, 3, lda) for pool in pools))


def test_a_corpus_with_no_alignment_is_refused():
    with pytest.raises(UserError, match="no training utterance can be aligned"):
        aligned([(np.ones((4, 3)), None)], [])
