"""The classifier's compiled work on a batch of tokens: from spectra to the loss, and back."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import kernel
from dist_train.common.exact_sums import on_grid
from dist_train.criteria.prototype import Measure, token_loss
from dist_train.frontend.compiled import Forward, Recipe, backward, forward
from dist_train.graphs.warping import unwarp, warp
from dist_train.models.prototypes import Norms
from dist_train.optimizers.descent import Parameters, descended

GRID = 2.0**-32  # of sums over a batch of tokens, which are then exact up to 2^21


class TokenBatch(NamedTuple):
    frames: Floats  # spectra if the model has filters of its own, and else features
    first: Ints  # [tokens + 1]
    labels: Ints  # −1 for one that training lacks


class Loss(NamedTuple):
    """All that defines a token's loss, besides the parameters that are trained."""

    recipe: Recipe
    norms: Norms
    measure: Measure


@kernel
def class_distances(tokens: TokenBatch, model: Parameters, recipe: Recipe, norms: Norms) -> Floats:
    """Return each token's distance to each class, as [tokens, classes]."""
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
    tokens: TokenBatch, model: Parameters, loss: Loss, by_vectors: Floats, by_steps: Floats
) -> None:
    for token in range(len(tokens.labels)):
        own_vectors, own_steps = _gradients(tokens, token, model, loss)
        for total, own in ((by_vectors.ravel(), own_vectors), (by_steps.ravel(), own_steps)):
            for index in range(len(own)):
                total[index] += on_grid(own[index], GRID)


@kernel
def descend_online(tokens: TokenBatch, model: Parameters, loss: Loss, rates: Floats) -> Parameters:
    """Update the parameters after each token: equation 13."""
    for token in range(len(tokens.labels)):
        by_vectors, by_steps = _gradients(tokens, token, model, loss)
        if len(by_vectors):
            shaped = by_vectors.reshape(model.vectors.shape), by_steps.reshape(model.weights.shape)
            model = descended(model, shaped[0], shaped[1], rates[token])
    return model


@kernel
def _gradients(
    tokens: TokenBatch, token: int, model: Parameters, loss: Loss
) -> tuple[Floats, Floats]:
    """Flat gradients by the prototypes and the free weights' steps; empty if the loss is level."""
    kept = _front_end(tokens, token, model, loss.recipe)
    warped = warp(kept.features, model.vectors, loss.norms)
    by_distances = token_loss(warped.distances, tokens.labels[token], loss.measure)[1]
    if not by_distances.any():
        return np.empty(0), np.empty(0)
    by_vectors, by_features = unwarp(by_distances, warped, kept.features, model.vectors)
    if not len(model.weights):
        return by_vectors.ravel(), np.empty(0)
    spectra = tokens.frames[tokens.first[token] : tokens.first[token + 1]]
    by_weights = backward(by_features, kept, spectra, loss.recipe)
    return by_vectors.ravel(), (by_weights * (model.weights + model.offset)).ravel()


@kernel
def _front_end(tokens: TokenBatch, token: int, model: Parameters, recipe: Recipe) -> Forward:
    frames = tokens.frames[tokens.first[token] : tokens.first[token + 1]]
    if len(model.weights):
        return forward(frames, model.weights, recipe)
    return Forward(frames, frames, np.empty(0))


@kernel
def add_nearest(tokens: TokenBatch, vectors: Floats, sums: Floats) -> float:
    """Add [1, x] to the nearest prototypes on the reference's best path; return the distance."""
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
