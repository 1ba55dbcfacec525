"""The prototype classifier's parameters, and the distance from a frame to a state."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.common.compiled import inline, kernel
from dist_train.common.settings import Settings
from dist_train.common.storage import Arrays
from dist_train.models.filterbanks import Filterbanks, filter_arrays, filters_from

SMALLEST_DISTANCE = 1e-12  # the norms divide by distances
FARTHEST = 1000  # in spreads: a prototype past it has diverged


class ClassifierSettings(Settings):
    states: int = Field(1, ge=1, le=1000, description="States of each class, passed in order.")
    prototypes: int = Field(1, ge=1, le=1000, description="Prototypes of each state.")
    prototype_norm: float | None = Field(
        None, ge=1, description="ν, over a state's prototypes; by default the nearest counts alone."
    )
    paths: int = Field(1, ge=1, le=100, description="Ψ: the best state sequences that count.")
    path_norm: float = Field(10.0, ge=1, description="μ, over those sequences.")
    seed: int = Field(0, ge=0, description="Chooses the first prototypes and the tokens' order.")


class Norms(NamedTuple):
    over_prototypes: float  # ν
    over_paths: float  # μ
    paths: int

    @classmethod
    def of(cls, settings: ClassifierSettings) -> "Norms":
        return cls(settings.prototype_norm or math.inf, settings.path_norm, settings.paths)


@dataclass(frozen=True)
class Prototypes:
    vectors: Floats  # [classes, states, prototypes, dimensions]
    spread: float  # the root mean square distance of a state's first frames from their mean
    norms: Norms
    filters: Filterbanks | None = None  # else the front end's own

    @property
    def size(self) -> int:
        return math.prod(self.vectors.shape[:3])

    @property
    def num_states(self) -> int:
        return math.prod(self.vectors.shape[:2])

    def has_diverged(self) -> bool:
        """Whether a value is not finite, or far off: losses level off, so it may not overflow."""
        vectors = self.vectors.reshape(self.size, -1)
        if not all(np.isfinite(a).all() for a in (vectors, *filter_arrays(self.filters).values())):
            return True
        return bool(np.ptp(vectors / 2, axis=0).max() > FARTHEST * self.spread)

    def to_arrays(self) -> Arrays:
        own = {"vectors": self.vectors, "spread": self.spread, "norms": self.norms}
        return {k: np.asarray(v) for k, v in own.items()} | filter_arrays(self.filters)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        over_prototypes, over_paths, paths = arrays["norms"].tolist()
        norms = Norms(over_prototypes, over_paths, int(paths))
        return cls(arrays["vectors"], float(arrays["spread"]), norms, filters_from(arrays))


@inline
def soft_min(values: Floats, power: float, slopes: Floats) -> float:
    """(Σ value^−power)^(−1/power), as in equations 32, 33 and 35. It fills in the derivatives."""
    best = 0
    for index in range(len(values)):
        slopes[index] = 0.0
        best = index if values[index] < values[best] else best
    if power == math.inf or len(values) == 1:
        slopes[best] = 1.0
        return values[best]
    total = 0.0
    for index in range(len(values)):
        slopes[index] = (values[best] / values[index]) ** power
        total += slopes[index]
    norm = values[best] * total ** (-1 / power)
    for index in range(len(values)):
        slopes[index] *= norm / (total * values[index])
    return norm


@kernel
def state_distances(features: Floats, vectors: Floats, power: float) -> tuple[Floats, Floats]:
    """The [frames, classes, states] distances of equation 32, and their slopes by each square."""
    classes, states, size, width = vectors.shape
    rows = vectors.reshape(-1, width)
    squares, lengths = features @ rows.T, _squared_lengths(rows)
    for t, length in enumerate(_squared_lengths(features)):
        for row in range(len(rows)):
            squares[t, row] = max(length - 2 * squares[t, row] + lengths[row], SMALLEST_DISTANCE)
    cells, shape = squares.reshape(-1, size), (len(features), classes, states)
    if size == 1:
        return squares.reshape(shape), np.ones((*shape, size))
    distances, slopes = np.empty(len(cells)), np.zeros(cells.shape)
    if power == math.inf:  # the usual case, without the cost of two slices for each cell
        for cell in range(len(cells)):
            best, least = 0, cells[cell, 0]
            for index in range(1, size):
                best = index if cells[cell, index] < least else best
                least = min(least, cells[cell, index])
            distances[cell], slopes[cell, best] = least, 1.0
    else:
        for cell in range(len(cells)):
            distances[cell] = soft_min(cells[cell], power, slopes[cell])
    return distances.reshape(shape), slopes.reshape((*shape, size))


@inline
def _squared_lengths(rows: Floats) -> Floats:
    lengths = np.zeros(len(rows))
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            lengths[row] += rows[row, i] ** 2
    return lengths
