import numpy as np
import pytest

from dist_train.models.gmm.fmllr import Fmllr, FmllrSettings
from dist_train.models.topology import monophones
from dist_train.models.transforms import Transform, improve_rows
from tests.builders import random_model
from tests.oracles import plain_scores

MODEL, SILENT = random_model(monophones([3, 3, 3, 1], silence=3), dimensions=3), 9
IDENTITY = np.eye(3, 4)
DISTORTION = Transform(IDENTITY + 0.25 * np.random.default_rng(1).normal(size=(3, 4)))


def sampled(frames):
    """Features drawn from the model, and their states."""
    random = np.random.default_rng(0)
    chosen = random.choice(MODEL.num_gaussians, frames, p=MODEL.weights / MODEL.num_states)
    features = random.normal(MODEL.means[chosen], np.sqrt(MODEL.variances[chosen]))
    return features, np.searchsorted(MODEL.first_gaussian, chosen, "right") - 1


def estimate(utterances, **settings):
    return Fmllr(MODEL, FmllrSettings(**settings)).estimate(utterances)


def slopes(function, matrix, step=1e-5):
    nudges = step * np.eye(matrix.size).reshape(-1, *matrix.shape)
    return np.array([function(matrix + n) - function(matrix - n) for n in nudges]) / (2 * step)


def test_the_rows_reach_the_top_of_the_auxiliary_function():
    random = np.random.default_rng(0)
    factors, linear = random.normal(size=(3, 4, 12)), random.normal(size=(3, 4))
    quadratic = factors @ factors.transpose(0, 2, 1)

    def auxiliary(w):
        square = np.einsum("ij,ijk,ik", w, quadratic, w)
        return 7 * np.log(np.linalg.det(w[:, :3])) + (w * linear).sum() - square / 2

    values = [auxiliary(improve_rows(IDENTITY, quadratic, linear, 7.0, n)) for n in range(5)]
    assert (np.diff(values) > 0).all()
    best = improve_rows(IDENTITY, quadratic, linear, 7.0, 500)
    np.testing.assert_allclose(slopes(auxiliary, best), 0, atol=1e-6)


@pytest.mark.parametrize("silence_weight", [0, 0.3])
def test_the_transform_is_at_the_top_of_the_likelihood(silence_weight):
    clean, states = sampled(300)
    features, counts = DISTORTION.apply(clean), np.where(states == SILENT, silence_weight, 1)

    def likelihood(matrix):
        frames = plain_scores(MODEL, Transform(matrix).apply(features)).frames
        return counts @ (frames[np.arange(300), states] + np.log(np.linalg.det(matrix[:, :3])))

    halves = [(features[:100], states[:100]), (features[100:], states[100:])]
    best = estimate(halves, prior_frames=1e-9, silence_weight=silence_weight, iterations=30)
    assert np.abs(slopes(likelihood, IDENTITY)).max() > 10
    np.testing.assert_allclose(slopes(likelihood, best.matrix), 0, atol=1e-4)


def test_a_planted_distortion_is_undone():
    clean, states = sampled(20_000)
    distorted = DISTORTION.apply(clean)
    restored = estimate([(distorted, states)], iterations=5).apply(distorted)
    assert np.std(restored - clean) < 0.1 * np.std(distorted - clean)


def test_a_partial_path_counts_the_frames_that_have_states():
    features, states = sampled(700)
    partial, cut = ([(features[:end], states[:600])] for end in (700, 600))
    np.testing.assert_array_equal(estimate(partial).matrix, estimate(cut).matrix)


@pytest.mark.parametrize("utterances", [[], [(np.ones((5, 3)), np.full(5, SILENT))]])
def test_no_speech_gives_the_identity(utterances):
    np.testing.assert_allclose(estimate(utterances).matrix, IDENTITY, atol=1e-12)


def test_one_frame_hardly_moves_the_transform():
    transform = estimate([(np.ones((1, 3)), np.array([0]))])
    assert 0 < np.abs(transform.matrix - IDENTITY).max() < 0.05
