"""The classifier's compiled work on a batch of tokens: from spectra to the loss, and back."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.compiled import inline, kernel
from dist_train.common.exact_sums import on_grid
from dist_train.criteria.prototype import Measure, token_loss
from dist_train.frontend.compiled import Forward, Recipe, backward, forward
from dist_train.graphs.warping import fill_lane, in_lanes, rough_distances, unwarp, warp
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


class Gradients(NamedTuple):
    """Those of one token's loss."""

    classes: Ints  # that have a say in it; none if the loss is level
    vectors: Floats  # their prototypes
    by_vectors: Floats
    by_steps: Floats  # of the free weights


@kernel
def nearest_classes(tokens: TokenBatch, model: Parameters, recipe: Recipe, norms: Norms) -> Ints:
    nearest, lanes = np.empty(len(tokens.labels), np.int64), in_lanes(model.vectors)
    for token in range(len(nearest)):
        features = _front_end(tokens, token, model, recipe).features
        if _takes_minima(norms):
            nearest[token] = rough_distances(features, lanes, len(model.vectors)).argmin()
        else:
            nearest[token] = warp(features, model.vectors, norms).distances.argmin()
    return nearest


@kernel
def total_loss(tokens: TokenBatch, model: Parameters, loss: Loss) -> float:
    total, lanes = 0.0, in_lanes(model.vectors)
    for token, label in enumerate(tokens.labels):
        features = _front_end(tokens, token, model, loss.recipe).features
        _, vectors = _contenders(features, label, model.vectors, lanes, loss)
        distances = warp(features, vectors, loss.norms).distances
        total += on_grid(token_loss(distances, 0, loss.measure)[0], GRID)
    return total


@kernel
def add_gradients(
    tokens: TokenBatch, model: Parameters, loss: Loss, by_vectors: Floats, by_steps: Floats
) -> None:
    lanes = in_lanes(model.vectors)
    for token in range(len(tokens.labels)):
        found = _gradients(tokens, token, model, lanes, loss)
        for rank, label in enumerate(found.classes):
            _add_on_grid(found.by_vectors[rank], by_vectors[label])
        _add_on_grid(found.by_steps, by_steps)


@kernel
def descend_online(tokens: TokenBatch, model: Parameters, loss: Loss, rates: Floats) -> Parameters:
    """Update the parameters after each token: equation 13."""
    vectors, lanes = model.vectors.copy(), in_lanes(model.vectors)
    model = _with_vectors(model, vectors)
    for token in range(len(tokens.labels)):
        found = _gradients(tokens, token, model, lanes, loss)
        if len(found.classes):
            moved = _with_vectors(model, found.vectors)
            moved = descended(moved, found.by_vectors, found.by_steps, rates[token])
            for rank, label in enumerate(found.classes):
                _copy(moved.vectors[rank], vectors[label])
                fill_lane(lanes, label, vectors[label])
            model = _with_vectors(moved, vectors)
    return model


@kernel
def _gradients(
    tokens: TokenBatch, token: int, model: Parameters, lanes: Features, loss: Loss
) -> Gradients:
    kept, by_steps = _front_end(tokens, token, model, loss.recipe), np.empty((0, 0))
    classes, vectors = _contenders(kept.features, tokens.labels[token], model.vectors, lanes, loss)
    warped = warp(kept.features, vectors, loss.norms)
    by_distances = token_loss(warped.distances, 0, loss.measure)[1]
    if not by_distances.any():
        return Gradients(classes[:0], vectors[:0], vectors[:0], by_steps)
    by_vectors, by_features = unwarp(by_distances, warped, kept.features, vectors)
    if len(model.weights):
        spectra = tokens.frames[tokens.first[token] : tokens.first[token + 1]]
        by_weights = backward(by_features, kept, spectra, loss.recipe)
        by_steps = by_weights * (model.weights + model.offset)
    return Gradients(classes, vectors, by_vectors, by_steps)


@kernel
def _contenders(
    features: Floats, label: int, vectors: Floats, lanes: Features, loss: Loss
) -> tuple[Ints, Floats]:
    """The classes that have a say in a token's loss, its own first, and their prototypes."""
    classes = np.arange(len(vectors))
    classes[0], classes[label] = label, 0
    if _takes_minima(loss.norms) and loss.measure.competitor_norm == np.inf:  # equation 36
        distances, nearest = rough_distances(features, lanes, len(vectors)), classes[1]
        for other in classes[2:]:
            nearest = other if distances[other] < distances[nearest] else nearest
        classes = classes[:2]
        classes[1] = nearest
    own = np.empty((len(classes), *vectors.shape[1:]))
    for rank, each in enumerate(classes):
        _copy(vectors[each], own[rank])
    return classes, own


@inline
def _with_vectors(old: Parameters, vectors: Floats) -> Parameters:
    return Parameters(vectors, old.spread, old.weights, old.shapes, old.axis, old.offset)


@inline
def _add_on_grid(terms: Floats, sums: Floats) -> None:
    flat = sums.ravel()
    for index, term in enumerate(terms.ravel()):
        flat[index] += on_grid(term, GRID)


@inline
def _takes_minima(norms: Norms) -> bool:
    return norms.over_prototypes == np.inf and norms.paths == 1


@inline
def _copy(source: Floats, target: Floats) -> None:
    """Copy a contiguous array. An assignment to a slice takes numba seconds to compile."""
    flat = target.ravel()
    for index, value in enumerate(source.ravel()):
        flat[index] = value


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
