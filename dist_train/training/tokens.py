"""The classifier's compiled work on a batch of tokens: from spectra to the loss, and back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dist_train.cluster.meter import advance, expect
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features, Floats, Ints, offsets
from dist_train.common.compiled import kernel
from dist_train.common.exact_sums import on_grid
from dist_train.criteria.prototype import Measure, token_loss
from dist_train.frontend.compiled import Forward, Recipe, backward, forward
from dist_train.graphs.warping import unwarp, warp
from dist_train.models.prototypes import Norms
from dist_train.optimizers.descent import Parameters, descended

TOKENS_AT_ONCE = 64  # bounds the memory of their copies
GRID = 2.0**-32  # of sums over tokens, which are then exact up to 2^21


class Tokens(NamedTuple):
    frames: Floats  # spectra if the model has filters of its own, and else features
    first: Ints  # [tokens + 1]
    labels: Ints  # −1 for one that training lacks


def read_tokens(
    shard: Shard, examples: Sequence[Example], label_ids: Mapping[str, int], as_spectra: bool
) -> Iterator[Tokens]:
    def frames_of(example: Example) -> Features:
        source = example.entry.spectra
        return shard.spectra(source)[0] if as_spectra and source else shard.features(example)

    expect(examples)
    for start in range(0, len(examples), TOKENS_AT_ONCE):
        some = examples[start : start + TOKENS_AT_ONCE]
        frames = np.concatenate([frames_of(each) for each in some], dtype=np.float64)
        labels = np.array([label_ids.get(each.words[0], -1) for each in some], np.int64)
        yield Tokens(frames, offsets([each.entry.frames for each in some]), labels)
        advance(some)


@kernel
def class_distances(tokens: Tokens, model: Parameters, recipe: Recipe, norms: Norms) -> Floats:
    """[tokens, classes]"""
    distances = np.empty((len(tokens.labels), len(model.vectors)))
    for token in range(len(distances)):
        features = _front_end(tokens, token, model, recipe).features
        for label, distance in enumerate(warp(features, model.vectors, norms).distances):
            distances[token, label] = distance
    return distances


@kernel
def total_loss(distances: Floats, labels: Ints, measure: Measure) -> float:
    total = 0.0
    for token, label in enumerate(labels):
        total += on_grid(token_loss(distances[token], label, measure)[0], GRID)
    return total


@kernel
def add_gradients(
    tokens: Tokens,
    model: Parameters,
    recipe: Recipe,
    norms: Norms,
    measure: Measure,
    by_vectors: Floats,
    by_steps: Floats,
) -> None:
    for token in range(len(tokens.labels)):
        own_vectors, own_steps = _gradients(tokens, token, model, recipe, norms, measure)
        for total, own in ((by_vectors.ravel(), own_vectors), (by_steps.ravel(), own_steps)):
            for index in range(len(own)):
                total[index] += on_grid(own[index], GRID)


@kernel
def descend_online(
    tokens: Tokens, model: Parameters, recipe: Recipe, norms: Norms, measure: Measure, rates: Floats
) -> Parameters:
    """Equation 13: an update after each token."""
    for token in range(len(tokens.labels)):
        by_vectors, by_steps = _gradients(tokens, token, model, recipe, norms, measure)
        if len(by_vectors):
            shaped = by_vectors.reshape(model.vectors.shape), by_steps.reshape(model.weights.shape)
            model = descended(model, shaped[0], shaped[1], rates[token])
    return model


@kernel
def _gradients(
    tokens: Tokens, token: int, model: Parameters, recipe: Recipe, norms: Norms, measure: Measure
) -> tuple[Floats, Floats]:
    """Flat: by the prototypes, and by the steps of the free weights. Empty if the loss is level."""
    kept = _front_end(tokens, token, model, recipe)
    warped = warp(kept.features, model.vectors, norms)
    by_distances = token_loss(warped.distances, tokens.labels[token], measure)[1]
    if not by_distances.any():
        return np.empty(0), np.empty(0)
    by_vectors, by_features = unwarp(by_distances, warped, kept.features, model.vectors)
    if not len(model.weights):
        return by_vectors.ravel(), np.empty(0)
    spectra = tokens.frames[tokens.first[token] : tokens.first[token + 1]]
    by_weights = backward(by_features, kept, spectra, recipe)
    return by_vectors.ravel(), (by_weights * (model.weights + model.offset)).ravel()


@kernel
def _front_end(tokens: Tokens, token: int, model: Parameters, recipe: Recipe) -> Forward:
    frames = tokens.frames[tokens.first[token] : tokens.first[token + 1]]
    if len(model.weights):
        return forward(frames, model.weights, recipe)
    return Forward(frames, frames, np.empty(0))


@kernel
def add_nearest(tokens: Tokens, vectors: Floats, sums: Floats) -> float:
    """Add [1, x] to the nearest prototype on the true class's best path. Gives the distance."""
    total = 0.0
    for token, label in enumerate(tokens.labels):
        features = tokens.frames[tokens.first[token] : tokens.first[token + 1]]
        warped = warp(features, vectors[label : label + 1], Norms(np.inf, np.inf, 1))
        total += on_grid(warped.distances[0], 2.0**-16)
        for t, state in enumerate(warped.states[0, 0]):
            own = sums[label, state, np.argmax(warped.by_square[t, 0, state])]
            own[0] += 1
            for i in range(features.shape[1]):
                own[1 + i] += on_grid(features[t, i], 2.0**-23)
    return total
