"""A token's distance to each class: dynamic programming through the class's states."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import kernel
from dist_train.models.prototypes import Norms, soft_min, state_distances

NEGLIGIBLE = 1e-9  # of the loss: a path with less say in it is passed over


class Warped(NamedTuple):
    distances: Floats  # [classes]: the discriminant function g
    states: Ints  # [classes, paths, frames]
    by_path: Floats  # [classes, paths]: the slope of g by each path's distance
    by_square: Floats  # [frames, classes, states, prototypes]: that of each state's distance


@kernel
def best_paths(distances: Floats, totals: Floats, states: Ints) -> None:
    """Fill in the cheapest paths through [frames, states], from the first state to the last.

    A path stays or moves on by one state. One that does not exist has an infinite total.
    """
    (frames, count), paths = distances.shape, len(totals)
    costs = np.full((frames, count + 1, paths), np.inf)  # state s is at s + 1
    came = np.zeros((frames, count + 1, paths), np.int32)  # twice the rank there, +1 for a move
    costs[0, 1, 0] = distances[0, 0]
    for t in range(1, frames):
        for at in range(1, count + 1):
            stayed = moved = 0
            for rank in range(paths):  # merge two sorted lists
                stay, move = costs[t - 1, at, stayed], costs[t - 1, at - 1, moved]
                costs[t, at, rank] = min(stay, move) + distances[t, at - 1]
                came[t, at, rank] = 2 * moved + 1 if move < stay else 2 * stayed
                moved, stayed = moved + (move < stay), stayed + (not move < stay)
    for path in range(paths):
        totals[path], at, rank = costs[-1, count, path], count, path
        for t in range(frames - 1, -1, -1):
            states[path, t] = at - 1
            at, rank = at - came[t, at, rank] % 2, came[t, at, rank] // 2


@kernel
def warp(features: Floats, vectors: Floats, norms: Norms) -> Warped:
    """Match a token to each class (equations 33, 34). It needs a frame for each of the states."""
    to_states, by_square = state_distances(features, vectors, norms.over_prototypes)
    classes, totals = len(vectors), np.empty(norms.paths)
    states = np.empty((classes, norms.paths, len(features)), np.int64)
    distances, by_path = np.empty(classes), np.empty((classes, norms.paths))
    for label in range(classes):
        best_paths(to_states[:, label], totals, states[label])
        distances[label] = soft_min(totals, norms.over_paths, by_path[label])
    return Warped(distances, states, by_path, by_square)


@kernel
def unwarp(
    by_distances: Floats, warped: Warped, features: Floats, vectors: Floats
) -> tuple[Floats, Floats]:
    """The gradients by the prototypes and by the features: equations 38 and 43 to 46."""
    by_vectors, by_features = np.zeros(vectors.shape), np.zeros(features.shape)
    for label in range(len(vectors)):
        for path in range(warped.states.shape[1]):
            by_total = by_distances[label] * warped.by_path[label, path]
            if abs(by_total) * warped.distances[label] < NEGLIGIBLE:
                continue
            for t, state in enumerate(warped.states[label, path]):
                for index in range(vectors.shape[2]):
                    weight = 2 * by_total * warped.by_square[t, label, state, index]
                    for i in range(features.shape[1] if weight else 0):
                        pull = weight * (features[t, i] - vectors[label, state, index, i])
                        by_features[t, i] += pull
                        by_vectors[label, state, index, i] -= pull
    return by_vectors, by_features
