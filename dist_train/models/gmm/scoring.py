"""Scoring Gaussian mixtures: all states, the cells that a lattice reads, or as a search goes."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints, reuse_freed_memory
from dist_train.common.compiled import kernel, lean_kernel
from dist_train.common.lanes import LANES
from dist_train.models.acoustic import Scorer
from dist_train.models.gmm.mixtures import Mixtures, score_run
from dist_train.models.scores import Cells, Reached, Scores, Wanted

if TYPE_CHECKING:
    from dist_train.models.gmm.model import GmmHmm

FRAMES_AT_ONCE = 8 * LANES  # their features stay in the cache beside a state's Gaussians


class GmmEmissions(NamedTuple):
    """One utterance's scores, and what the accumulator needs to share a state among Gaussians."""

    scores: Scores  # any that were not wanted may be -inf
    mixtures: Mixtures
    features: Features  # [banks, frames, dimensions]

    @property
    def precision(self) -> float:
        return 2.0**-23 if self.features.itemsize == 4 else 2.0**-52


class Packed(NamedTuple):
    factors: Floats  # [Gaussians, 1 + 2·dimensions] on the powers
    log_stay: Floats  # [states]
    visits: Floats  # [states]
    bank: Ints  # [states]
    banks: int


def pack(model: "GmmHmm") -> Packed:
    factors, filters = _packed(model.weights, model.means, model.variances), model.filters
    banks = len(filters.matrices) if filters else 1
    if filters and banks > 1:
        mean, variance = filters.background[:, None]
        factors -= _packed(np.ones(1), mean, variance)
    bank = filters.of_state if filters else np.zeros(model.num_states, np.int64)
    return Packed(factors, *model.transition_scores(), bank, banks)


class GmmScorer(Scorer):
    """A model packed for scoring. It computes in the precision of the features that it gets."""

    def __init__(self, model: "GmmHmm", acoustic_scale: float = 1.0) -> None:
        reuse_freed_memory()
        factors, self._log_stay, visits, self._bank, self._banks = pack(model)
        self.visits, self._states = acoustic_scale * visits, np.arange(model.num_states)
        self._first, self._sizes = model.first_gaussian[:-1], np.diff(model.first_gaussian)
        self._room, self._scale = (self._sizes.max() + 1, LANES), float(acoustic_scale)
        single = factors.astype(np.float32)
        self._factors: dict[type, Features] = {np.float32: single, np.float64: factors}

    def score(self, features: Features, wanted: Wanted | None = None) -> GmmEmissions:
        """Scaled scores; by default, all. Learned filterbanks take [banks, frames, dimensions]."""
        kind, (length, width) = features.dtype.type, features.shape[-2:]
        factors, shares = self._factors[kind], np.empty(self._room, kind)
        if factors.shape[1] != 1 + 2 * width:  # the kernels check no bounds
            raise ValueError(f"features of {width} dimensions do not fit the model")
        features = features.reshape(self._banks, length, width)
        waits = isinstance(wanted, Reached) and kind is np.float32  # searches take no other
        own, columns = self._states, None
        if isinstance(wanted, Reached) and wanted.states is not None:
            own, columns = wanted.states, np.zeros(len(own), np.int64)
            columns[own] = np.arange(len(own))
        mixtures = Mixtures(
            self._first[own],
            self._sizes[own],
            factors,
            self._log_stay[own],
            self._bank[own],
            self._scale,
            _columns(features),
            shares,
        )

        frames = np.empty((length, len(own)))
        if wanted is not None:
            frames.fill(np.nan if waits else -np.inf)
        if waits:
            score_run(mixtures, 0, 0, frames)  # a search takes its first scale from this
        elif isinstance(wanted, Cells):
            _score_cells(mixtures, wanted, frames)
        else:
            states = wanted if isinstance(wanted, np.ndarray) else self._states[: len(own)]
            _score_states(mixtures, states, frames)
        scores = Scores(frames, self.visits, mixtures if waits else None, columns)
        return GmmEmissions(scores, mixtures, features)


def _packed(weights: Floats, means: Floats, variances: Floats) -> Floats:
    linear = means / variances
    normaliser = np.sum(np.log(2 * np.pi * variances) + means * linear, axis=1)
    return np.column_stack((np.log(weights) - 0.5 * normaliser, linear, -0.5 / variances))


@kernel
def _columns(features: Features) -> Features:
    banks, frames, width = features.shape
    columns = np.zeros((banks, width, frames + LANES), features.dtype)
    for bank in range(banks):
        for i in range(width):
            for t in range(frames):
                columns[bank, i, t] = features[bank, t, i]
    return columns


@lean_kernel
def _score_states(mixtures: Mixtures, states: Ints, frames: Floats) -> None:
    for first in range(0, len(frames), FRAMES_AT_ONCE):
        for state in states:
            for start in range(first, min(first + FRAMES_AT_ONCE, len(frames)), LANES):
                score_run(mixtures, state, start, frames)


@lean_kernel
def _score_cells(mixtures: Mixtures, cells: Cells, frames: Floats) -> None:
    for index, state in enumerate(cells.states):
        scored_until = 0
        for t in cells.times[cells.first[index] : cells.first[index + 1]]:
            if t >= scored_until:
                score_run(mixtures, state, t, frames)
                scored_until = t + LANES
