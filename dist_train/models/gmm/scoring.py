"""Scoring Gaussian mixtures: all states, the cells that a lattice reads, or as a search goes."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints, reuse_freed_memory
from dist_train.common.compiled import kernel, lean_kernel
from dist_train.common.lanes import LANES
from dist_train.models.acoustic import Scorer
from dist_train.models.gmm.mixtures import Mixtures, score_run
from dist_train.models.scores import Cells, Reached, Scores, Wanted, WhereSearched

if TYPE_CHECKING:
    from dist_train.models.gmm.model import GmmHmm

FRAMES_AT_ONCE = 8 * LANES  # their features stay in the cache beside a state's Gaussians
# A search reaches most states of a smaller model, and small mixtures are cheap to score.
FEWEST_LAZY_STATES, FEWEST_LAZY_PER_STATE = 1000, 3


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
        self._model = model
        single = factors.astype(np.float32)
        self._factors: dict[type, Features] = {np.float32: single, np.float64: factors}

    def score(self, features: Features, wanted: Wanted | None = None) -> GmmEmissions:
        """Scaled scores; by default, all. Learned filterbanks take [banks, frames, dimensions]."""
        kind, (length, width) = features.dtype.type, features.shape[-2:]
        factors, shares = self._factors[kind], np.empty(self._room, kind)
        if factors.shape[1] != 1 + 2 * width:  # the kernels check no bounds
            raise ValueError(f"features of {width} dimensions do not fit the model")
        features = features.reshape(self._banks, length, width)
        rough = self._rough_scores(features[0]) if isinstance(wanted, WhereSearched) else None
        if isinstance(wanted, WhereSearched):
            wanted = None if rough is None else Reached()
        waits = isinstance(wanted, Reached) and kind is np.float32  # searches take no other
        states = wanted.states if isinstance(wanted, Reached) else None
        if isinstance(wanted, Cells) and wanted.compact:
            states, wanted = wanted.states, wanted._replace(states=np.arange(len(wanted.states)))
        own = self._states if states is None else states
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
            columns = wanted if isinstance(wanted, np.ndarray) else np.arange(len(own))
            _score_states(mixtures, columns, frames)
        scores = Scores(frames, self.visits, mixtures if waits else None, states, rough)
        return GmmEmissions(scores, mixtures, features)

    def _rough_scores(self, features: Features) -> Features | None:
        """Scores under one Gaussian for each state, or None if they would save nothing."""
        states = len(self._states)
        large = states >= FEWEST_LAZY_STATES and self._sizes.mean() >= FEWEST_LAZY_PER_STATE
        if not large or self._banks > 1 or features.dtype != np.float32:
            return None
        powers = np.hstack((np.ones_like(features[:, :1]), features, features * features))
        return powers @ self._rough_factors

    @cached_property
    def _rough_factors(self) -> Features:
        """[1 + 2·dimensions, states] of the Gaussians with the mixtures' means and variances."""
        model, means = self._model, self._model.state_means()
        squares = model.weights[:, None] * (model.variances + model.means**2)
        variances = np.add.reduceat(squares, self._first) - means**2
        return np.ascontiguousarray(
            self._scale * _packed(model.self_loops, means, variances).T, np.float32
        )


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
