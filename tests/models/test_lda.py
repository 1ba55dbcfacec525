import numpy as np
import pytest
from scipy.stats import ortho_group

from dist_train.models.lda import lda, mllt
from dist_train.models.transforms import Transform, with_one

RANDOM = np.random.default_rng(0)
MIXING = RANDOM.normal(size=(4, 4)) + 2 * np.eye(4)
CLASSES = [
    (RANDOM.normal(size=(n, 4)) + RANDOM.normal(size=4)) @ MIXING for n in range(50, 350, 50)
]


def scatters(classes):
    """With a class that has no frames."""
    return np.array([with_one(x).T @ with_one(x) for x in [*classes, classes[0][:0]]])


def test_lda_agrees_with_whitening_and_then_principal_axes():
    frames = np.vstack(CLASSES)
    centres = np.vstack([np.broadcast_to(x.mean(axis=0), x.shape) for x in CLASSES])
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov((frames - centres).T, bias=True)))
    axes = np.linalg.svd((centres - frames.mean(axis=0)) @ whitening.T, full_matrices=False)[2]
    expected = (frames - frames.mean(axis=0)) @ whitening.T @ axes[:3].T

    sums = scatters(CLASSES)
    found = Transform(lda(sums[:, -1], sums.sum(axis=0), 3)).apply(frames)
    np.testing.assert_allclose(found * np.sign(found[0] * expected[0]), expected, atol=1e-4)


def test_lda_ignores_a_constant_and_a_repeated_feature():
    padded = [np.column_stack((x, x[:, 0], np.full(len(x), 3))) for x in CLASSES]
    one, other = (
        Transform(lda(scatters(each)[:, -1], scatters(each).sum(axis=0), 3)).apply(each[0])
        for each in (CLASSES, padded)
    )
    np.testing.assert_allclose(np.abs(one), np.abs(other), atol=1e-4)


def rotated_classes():
    """Their covariances are exactly diagonal under one rotation, which is returned too."""
    random, rotation = np.random.default_rng(1), ortho_group.rvs(4, random_state=1)
    white = np.linalg.qr(with_one(random.normal(size=(2000, 4)))[:, ::-1])[0][:, 1:] * np.sqrt(2000)
    scales, means = np.exp(0.5 * random.normal(size=(6, 4))), random.normal(size=(6, 4))
    return [white * s @ rotation + m for s, m in zip(scales, means, strict=True)], rotation


def test_every_mllt_iteration_raises_the_likelihood():
    classes, _ = rotated_classes()

    def likelihood(matrix):
        spreads = [np.log((x @ matrix.T).std(axis=0)).sum() for x in classes]
        return np.linalg.slogdet(matrix)[1] - np.mean(spreads)

    assert (np.diff([likelihood(mllt(scatters(classes), n)) for n in range(6)]) > 0).all()


def test_mllt_finds_a_planted_rotation():
    classes, rotation = rotated_classes()
    matrix = mllt(scatters(classes), 100)
    for x in classes:
        np.testing.assert_allclose(np.corrcoef(matrix @ x.T), np.eye(4), atol=1e-4)
    cosines = matrix @ rotation.T / np.linalg.norm(matrix, axis=1, keepdims=True)
    assert np.abs(cosines).max(axis=0) == pytest.approx(1)


def test_a_transform_splices_the_first_columns_and_repeats_the_end_frames():
    features = np.array([[1.0, 9], [2, 9], [3, 9]])
    transform = Transform(np.array([[100.0, 10, 1, 0.5]]), context=1)
    assert transform.apply(features).ravel().tolist() == [112.5, 123.5, 233.5]
