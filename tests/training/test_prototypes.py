"""The prototype classifier on tiny tokens, on the path that training takes."""

import itertools
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf, expit

from dist_train.criteria.losses import SmoothedLoss
from dist_train.criteria.prototype import TokenClassificationError
from dist_train.frontend.cepstra import FrontEnd
from dist_train.frontend.compiled import Recipe, forward
from dist_train.frontend.settings import FrontEndSettings
from dist_train.frontend.shapes import MOST_GAIN
from dist_train.graphs.warping import best_paths, in_lanes, rough_distances, warp
from dist_train.models.filterbanks import FILTER_GROUPS, SHAPE_GROUPS, Filterbanks
from dist_train.models.prototypes import Norms, Prototypes
from dist_train.optimizers.descent import TokenDescent
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.prototype_trainer import (
    DescentTrainer,
    KMeansTrainer,
    Reader,
    summed_gradients,
)
from tests.builders import pool_over, seeds

LABELS = {"a": 0, "b": 1, "c": 2}
SHARP, SOFT = Norms(math.inf, 10.0, 1), Norms(3.0, 4.0, 3)
LOSSES = {
    "sigmoid": expit,
    "exponential": lambda z: np.where(z > 0, 1 - np.exp(-z), 0),
    "erf": lambda z: (1 + erf(z)) / 2,
    "linear": lambda z: np.clip((1 + z) / 2, 0, 1),
}


class Task:
    """Six tokens of random spectra, in three classes."""

    def __init__(self, norms=SOFT, shards=1, **changes):
        sizes = {"sample_rate": 2000, "frame_ms": 8, "filters": 4, "cepstra": 2, "deltas": 0}
        own = {"filter_shape": "gaussian", "normalise": "none"}
        self.settings = settings = FrontEndSettings(**sizes | own | changes)
        self.reader, random = Reader(LABELS, Recipe.of(settings)), np.random.default_rng(0)
        self.examples = [
            SimpleNamespace(
                id=str(index),
                words=(label,),
                entry=SimpleNamespace(
                    frames=n, spectra=[random.lognormal(size=(n, settings.bins))]
                ),
            )
            for index, (label, n) in enumerate(zip("abcabc", (4, 5, 6, 3, 5, 4), strict=True))
        ]
        steps = dict(zip(SHAPE_GROUPS, random.uniform(0, 0.3, (3, 1, 4)), strict=True))
        filters = Filterbanks.first(settings, 0, 0.05, np.empty(0)).moved(steps)
        self.model = Prototypes(
            random.normal(size=(3, 3, 2, settings.dimensions)), 1.0, norms, filters
        )
        parts = [self._shard(self.examples[first::shards]) for first in range(shards)]
        self.pool = pool_over(parts)

    def _shard(self, examples):
        return SimpleNamespace(training=examples, spectra=lambda own: own, features=self.features)

    def features(self, example):
        """By the torch front end."""
        front_end = FrontEnd(self.settings).double()
        front_end.filterbank = torch.tensor(self.model.filters.matrices[0])
        front_end.dct = torch.tensor(self.reader.recipe.dct)
        return front_end(map(torch.tensor, example.entry.spectra))[0].numpy()

    def trainer(self, criterion, **optimizer):
        own = criterion.compiled, TokenDescent(**optimizer), self._shard(self.examples), 0
        return DescentTrainer(self.pool, self.reader, *own)

    def loss(self, criterion, model):
        return -trained(self.trainer(criterion), model, 0).history[0].objective * len(self.examples)

    def gradients(self, criterion, model, chosen="012345"):
        by_vectors, by_steps = summed_gradients(
            self.pool, self.reader, model, criterion.compiled, set(chosen)
        )
        return {"prototypes": by_vectors} | model.filters.gradients(by_steps[None])


def trained(trainer, model, epochs):
    state = Checkpoint.starting_from(model)
    for iteration in trainer.iterate(state, epochs):
        state.record(iteration, None)
    return state


def moved(model, steps):
    vectors = model.vectors + steps.get("prototypes", 0)
    return replace(model, vectors=vectors, filters=model.filters.moved(steps))


def every_path(frames, states):
    for moves in itertools.combinations(range(1, frames), states - 1):
        yield np.searchsorted(moves, np.arange(frames), side="right")


def norm(values, power, axis=None):
    if power == math.inf:
        return np.min(values, axis)
    return np.sum(np.power(values, -power), axis) ** (-1 / power)


@given(seeds, st.integers(1, 4), st.integers(0, 3), st.integers(1, 6))
def test_the_best_paths_are_those_of_enumeration(seed, states, spare, paths):
    distances = np.random.default_rng(seed).uniform(size=(states + spare, states))
    frames = np.arange(len(distances))
    expected = sorted((distances[frames, p].sum(), [*p]) for p in every_path(len(frames), states))
    totals, found = np.empty(paths), np.empty((paths, len(frames)), np.int64)
    best_paths(distances, totals, found)
    real = min(paths, len(expected))
    assert totals[:real] == pytest.approx([total for total, _ in expected[:real]])
    assert found[:real].tolist() == [path for _, path in expected[:real]]
    assert np.isinf(totals[real:]).all()


@given(seeds, st.integers(2, 40), st.integers(1, 4), st.integers(1, 3), st.integers(0, 5))
def test_rough_distances_are_the_exact_ones(seed, classes, states, size, spare):
    random = np.random.default_rng(seed)
    features = random.normal(size=(states + spare, 3))
    vectors = random.normal(size=(classes, states, size, 3))
    found = rough_distances(features, in_lanes(vectors), classes)
    np.testing.assert_allclose(found, warp(features, vectors, SHARP).distances, rtol=1e-4)


def test_the_objective_of_a_large_set_is_that_of_one_sample(monkeypatch):
    criterion, whole = TokenClassificationError(slope=1), Task()
    each = [whole.trainer(criterion) for _ in whole.examples]
    for trainer, example in zip(each, whole.examples, strict=True):
        trainer.whole.training = [example]
    losses = [-trained(trainer, whole.model, 0).history[0].objective for trainer in each]
    monkeypatch.setattr("dist_train.training.prototype_trainer.TOKENS_IN_OBJECTIVE", 2)
    task = Task(shards=3)
    history = trained(task.trainer(criterion, rate=1e-12), task.model, 2).history
    pairs = [-np.mean(pair) for pair in itertools.combinations(losses, 2)]
    assert any([r.objective for r in history] == pytest.approx([mean] * 3) for mean in pairs)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("measure", "rival_norm"), [("ratio", None), ("difference", 2.0)])
@pytest.mark.parametrize("norms", [SHARP, SOFT])
def test_the_loss_is_that_of_enumeration(norms, measure, rival_norm, loss):
    task, total = Task(norms), 0
    for example in task.examples:
        features, by_class = task.features(example), []
        for vectors in task.model.vectors:
            squares = ((features[:, None, None] - vectors) ** 2).sum(axis=-1)
            to_states, frames = norm(squares, norms.over_prototypes, -1), np.arange(len(features))
            paths = sorted(to_states[frames, path].sum() for path in every_path(len(frames), 3))
            by_class.append(norm(paths[: norms.paths], norms.over_paths))
        own = by_class.pop(LABELS[example.words[0]])
        competitors = np.mean(np.power(by_class, -2.0)) ** -0.5 if rival_norm else min(by_class)
        total += LOSSES[loss](
            0.2 * (1 - competitors / own if measure == "ratio" else own - competitors) + 0.1
        )
    criterion = TokenClassificationError(
        loss=loss, slope=0.2, offset=0.1, measure=measure, rival_norm=rival_norm
    )
    assert 0.1 < total == pytest.approx(task.loss(criterion, task.model))


def assert_finite_differences(task, criterion, group):
    analytic, step = task.gradients(criterion, task.model)[group], 1e-4
    assert np.abs(analytic).max() > 0.002
    for index in np.ndindex(analytic.shape):
        nudge = np.zeros(analytic.shape)
        nudge[index] = step
        if group == "filters" and task.model.filters.matrices[index] < step:
            continue  # at zero, where a weight stops
        up, down = (task.loss(criterion, moved(task.model, {group: s * nudge})) for s in (1, -1))
        assert (up - down) / (2 * step) == pytest.approx(analytic[index], abs=1e-5)


@pytest.mark.parametrize("group", ["prototypes", *FILTER_GROUPS])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("norms", "measure"),
    [(SHARP, {"slope": 1.5}), (SOFT, {"slope": 0.05, "measure": "difference", "rival_norm": 2})],
)
def test_every_parameter_and_loss_has_the_gradient(norms, measure, loss, group):
    criterion = TokenClassificationError(loss=loss, offset=0.1, **measure)
    assert_finite_differences(Task(norms), criterion, group)


@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize("deltas", [0, 2])
def test_the_compiled_front_end_is_the_torch_one_and_has_its_gradient(deltas, variance):
    task = Task(deltas=deltas, normalise="utterance", normalise_variance=variance, c0=False)
    for example in task.examples:
        found = forward(*example.entry.spectra, task.model.filters.matrices[0], task.reader.recipe)
        np.testing.assert_allclose(found.features, task.features(example), atol=1e-12)
    criterion = TokenClassificationError(slope=2, rival_norm=2)
    assert_finite_differences(task, criterion, "filters")
    assert np.abs(task.gradients(criterion, task.model)["gains"]).max() < 1e-8


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_is_its_formula_and_is_finite_far_out(loss):
    d = np.array([-1e6, -3, -0.3, 0.01, 0.2, 3, 1e6])
    losses, slopes = SmoothedLoss(loss=loss, slope=2, offset=0.1).losses(d)
    with np.errstate(over="ignore"):
        here, up, down = (LOSSES[loss](2 * (d + step) + 0.1) for step in (0, 1e-6, -1e-6))
    np.testing.assert_allclose(losses, here, atol=1e-12)
    np.testing.assert_allclose(slopes, (up - down) / 2e-6, atol=1e-8)


@pytest.mark.parametrize("groups", [SHAPE_GROUPS, ("filters",)])
@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("norms", [SHARP, SOFT])
def test_an_epoch_is_a_step_down_the_gradient_for_each_batch(norms, batch, groups):
    task, criterion = Task(norms), TokenClassificationError(slope=2)
    start = replace(task.model, spread=2.0)
    if groups == ("filters",):
        start = replace(start, filters=start.filters.freed())
    ratios = dict(zip(groups, (0.5, 2, 3), strict=False))
    order, model = np.random.default_rng([0, 0]).permutation(6).astype(str), start
    firsts = range(0, 6, batch)
    for done, first in enumerate(firsts):
        rate = 0.1 * (1 - done / len(firsts))
        found = task.gradients(criterion, model, order[first : first + batch])
        factors = ratios | {"prototypes": 4}
        model = moved(model, {key: -rate * factors[key] * found[key] for key in factors})
    own = {"groups": ("prototypes", *groups), "rate": 0.1, "batch": batch, "ratios": ratios}
    found = trained(task.trainer(criterion, **own), start, 1).model
    assert np.abs(found.filters.matrices - start.filters.matrices).max() > 0.001
    np.testing.assert_allclose(found.vectors, model.vectors, atol=1e-8)
    np.testing.assert_allclose(found.filters.matrices, model.filters.matrices, atol=1e-8)


def test_the_number_of_shards_changes_no_bit():
    own = {"groups": ("prototypes", "centres"), "rate": 0.1, "batch": 4}
    one, many = (
        trained(task.trainer(TokenClassificationError(), **own), task.model, 3)
        for task in (Task(shards=1), Task(shards=8))
    )
    assert [r.objective for r in one.history] == [r.objective for r in many.history]
    np.testing.assert_array_equal(one.model.vectors, many.model.vectors)
    np.testing.assert_array_equal(one.model.filters.shapes, many.model.filters.shapes)


@pytest.mark.parametrize("rate", [1e3, 1e12, 1e300])
@pytest.mark.parametrize("groups", [*((each,) for each in FILTER_GROUPS), SHAPE_GROUPS])
def test_filters_stay_valid_under_a_very_large_rate(groups, rate):
    task = Task()
    trainer = task.trainer(TokenClassificationError(slope=1), groups=groups, rate=rate)
    model = trained(trainer, task.model, 3).model
    (weights,), (centres, *_) = model.filters.matrices, model.filters.shapes[0]
    assert not np.allclose(weights, task.model.filters.matrices[0])
    assert 0 <= weights.min() <= weights.max() <= MOST_GAIN * 1.001
    assert weights.max(axis=1).min() > 0.1 / MOST_GAIN
    assert 0 <= centres.min() <= centres.max() <= 5
    assert not model.has_diverged()


def test_k_means_lowers_the_distance_until_prototypes_are_their_frames_means():
    task = Task(SHARP)
    start = replace(task.model, vectors=task.model.vectors[:, :1, :1].copy(), filters=None)
    trainer = KMeansTrainer(task.pool, task.reader)
    frames = np.concatenate([task.features(each) for each in task.examples[1::3]])
    assert trained(trainer, start, 1).model.vectors[1, 0, 0] == pytest.approx(frames.mean(axis=0))
    history = trained(trainer, replace(task.model, filters=None), 5).history
    rises = np.diff([record.objective for record in history])
    assert rises[0] > 0 <= rises.min()
