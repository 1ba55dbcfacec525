import numpy as np

from dist_train.models.gmm.splitting import split_mixtures
from tests.builders import tiny_system

_, MODEL = tiny_system()  # mixtures of 2, 1, 3 and 2


def per_state(model, values):
    return np.add.reduceat(values, model.first_gaussian[:-1])


def test_splitting_keeps_each_mixtures_weight_and_mean():
    grown = split_mixtures(MODEL, np.full(4, 1000.0), target=12, fewest_frames=10)
    assert grown.num_gaussians == len(np.unique(grown.means, axis=0)) == 12
    np.testing.assert_allclose(per_state(grown, grown.weights), 1)
    np.testing.assert_allclose(
        per_state(grown, grown.weights[:, None] * grown.means),
        per_state(MODEL, MODEL.weights[:, None] * MODEL.means),
    )


def test_the_state_furthest_below_its_share_splits_its_heaviest_gaussian():
    grown = split_mixtures(MODEL, np.array([100, 100, 1e6, 100]), target=9, fewest_frames=1)
    assert list(np.diff(grown.first_gaussian)) == [2, 1, 4, 2]
    assert list(grown.weights).count(MODEL.weights[3:6].max() / 2) == 2


def test_states_without_the_data_do_not_grow():
    grown = split_mixtures(MODEL, np.array([0, 1000, 5, 0.0]), target=100, fewest_frames=10)
    assert list(np.diff(grown.first_gaussian)) == [2, 2, 3, 2]
