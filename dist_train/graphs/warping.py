"""A token's distance to each class: dynamic programming through the class's states."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.compiled import kernel
from dist_train.common.lanes import LANES, load, maximum, spread, store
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
        for at in range(max(count - frames + t + 1, 1), min(t + 1, count) + 1):  # on a whole path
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
def in_lanes(vectors: Floats) -> Features:
    """The prototypes in single precision, as [groups, states, prototypes, dimensions, LANES]."""
    lanes = np.zeros((-(-len(vectors) // LANES), *vectors.shape[1:], LANES), np.float32)
    for label in range(len(vectors)):
        fill_lane(lanes, label, vectors[label])
    return lanes


@kernel
def fill_lane(lanes: Features, label: int, own: Floats) -> None:
    """Put one class's prototypes in their place, in what `in_lanes` made."""
    group, lane = lanes[label // LANES].ravel(), label % LANES
    for index, value in enumerate(own.ravel()):
        group[index * LANES + lane] = value


@kernel
def rough_distances(features: Floats, lanes: Features, classes: int) -> Features:
    """Equation 34 by the nearest prototypes, for sixteen classes at a time, and keeping no path."""
    groups, states, size, width, _ = lanes.shape
    frames, distances = features.astype(np.float32), np.empty(groups * LANES, np.float32)
    zero, impossible = (
        spread(np.zeros(1, np.float32), 0),
        spread(np.full(1, -np.inf, np.float32), 0),
    )
    # A path is in state s at frame s + lag. Scores are minus the distances.
    scores = np.empty((len(frames) - states + 1, LANES), np.float32)
    for group in range(groups):
        for state in range(states):
            score = impossible if state else zero
            for lag in range(len(scores)):
                nearest, frame = impossible, (state + lag) * width
                for index in range(size):
                    own, vector = zero, ((group * states + state) * size + index) * width
                    for i in range(width):
                        away = spread(frames, frame + i) - load(lanes, (vector + i) * LANES)
                        own = own - away * away
                    nearest = maximum(nearest, own)
                score = (maximum(score, load(scores, lag * LANES)) if state else score) + nearest
                store(scores, lag * LANES, score)
        store(distances, group * LANES, zero - score)
    return distances[:classes]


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
