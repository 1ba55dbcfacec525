"""The `Sums` of a batch of utterances. A criterion reads their values, and weighs their gradients.

A gradient stays a list of weighted terms until the whole batch's are known. Then a few launches
make them all, and they never leave the device.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from dist_train.common.arrays import Floats, Ints, offsets
from dist_train.graphs.batched.layout import Placed, count_cells
from dist_train.graphs.batched.listed import ListedPaths
from dist_train.graphs.batched.trellises import Trellises
from dist_train.graphs.expected_gain import Gains
from dist_train.graphs.graph import Graph, NoPathError, used_states
from dist_train.graphs.path_list import PathList
from dist_train.graphs.summed import FLAT, Summed, Sums
from dist_train.graphs.windows import Windowed

FIRST, LATER, LISTED = range(3)  # the sums that were asked for first, later ones, and path lists


class Term(NamedTuple):
    group: int
    place: int | slice  # of a sum in its group, or of a list's paths
    weight: float | Floats


@dataclass
class Terms:
    """A gradient that is still to be made: the derivative of a weighted sum of values."""

    terms: list[Term] = field(default_factory=list)

    def add_to(self, total: "Terms", factor: float) -> None:
        total.terms += self.scaled(factor).terms

    def minus(self, other: "Terms") -> "Terms":
        return Terms(self.terms + other.scaled(-1.0).terms)

    def scaled(self, factor: float) -> "Terms":
        return Terms([each._replace(weight=factor * each.weight) for each in self.terms])

    def during(self, frames: slice) -> "Terms":
        return self  # each term knows its own frames


class Asked(NamedTuple):
    sums: Sequence[Summed]
    frames: range  # of their utterance, among the batch's

    def placed(self) -> list[Placed]:
        return [Placed(each, self.frames[each.frames]) for each in self.sums]

    def count_cells(self) -> int:
        """Count the numbers that the device keeps for these sums."""
        return sum(
            2 * paths.states.size if isinstance(paths, PathList) else count_cells(each)
            for each in self.placed()
            for paths in [each.summed.paths]
        )


class BatchedSums:
    """All that a batch asks, under scores of [all its frames, states] and of [states] visits."""

    def __init__(self, batch: Sequence[Asked], scores: Tensor, visits: Tensor) -> None:
        self._batch, self._scores, self._visits = batch, scores, visits
        self.first: list[Placed] = []
        self.later: list[Placed] = []
        lists: list[tuple[PathList, int]] = []
        places = []
        for placed in (each for asked in batch for each in asked.placed()):
            if isinstance(paths := placed.summed.paths, PathList):
                places.append(len(lists))
                lists.append((paths, placed.frames.start))
            else:
                places.append(len(self.first))
                self.first.append(self._settled(placed))
        edges = offsets([len(asked.sums) for asked in batch])
        self._places = [places[start:stop] for start, stop in pairwise(edges)]
        self._trellises = Trellises(self.first, scores, visits) if self.first else None
        self._listed = ListedPaths(lists, scores, visits) if lists else None

    def of_utterance(self, index: int) -> Sums[Terms]:
        """One utterance's sums. It raises NoPathError as the CPU's do."""
        return _UtteranceSums(self, self._batch[index], self._places[index])

    def gradients(self, outputs: Sequence[Terms]) -> tuple[Tensor, Tensor]:
        """Make each of these gradients: by [outputs, frames, states], and by [outputs, states]."""
        scores, visits = self._scores, self._visits
        by_frames = scores.new_zeros(len(outputs), *scores.shape)
        by_visits = visits.new_zeros(len(outputs), len(visits))
        paths = self._listed.first_path[-1] if self._listed else 0
        sizes = len(self.first), len(self.later), paths
        weights = [np.zeros((len(outputs), size)) for size in sizes]
        for output, own in enumerate(outputs):
            for group, place, weight in own.terms:
                weights[group][output, place] += weight
        if self._trellises:
            self._trellises.add_gradients(weights[FIRST], by_frames, by_visits)
            self._trellises = None  # the later sums take its memory
        if self.later:
            Trellises(self.later, scores, visits).add_gradients(
                weights[LATER], by_frames, by_visits
            )
        if self._listed:
            self._listed.add_gradients(weights[LISTED], by_frames, by_visits)
        return by_frames, by_visits

    @cached_property
    def values(self) -> Floats:
        assert self._trellises
        return self._trellises.values()

    def log_through(self, place: int) -> Floats:
        assert self._trellises
        return self._log_through[slice(*self._trellises.first_arc[place : place + 2])]

    def listed(self, place: int) -> tuple[slice, Floats]:
        """Where a list's paths lie among all, and their scores."""
        assert self._listed
        own = slice(*self._listed.first_path[place : place + 2])
        return own, self._path_totals[own]

    @cached_property
    def _log_through(self) -> Floats:
        assert self._trellises
        chosen: Ints = np.flatnonzero([each.summed.by_arc for each in self.first])
        return self._trellises.log_through(chosen)

    @cached_property
    def _path_totals(self) -> Floats:
        assert self._listed
        return self._listed.totals()

    def _settled(self, placed: Placed) -> Placed:
        summed, frames = placed
        if summed.counts != "best_unless_flat" or self._spreads[frames].max(initial=0) > FLAT:
            return placed
        assert isinstance(summed.paths, Graph)
        alone = len(used_states(summed.paths)) == 1  # it has no other state to differ from
        return placed if alone else Placed(summed._replace(counts="all"), frames)

    @cached_property
    def _spreads(self) -> Floats:
        lowest, highest = self._scores.aminmax(dim=1)
        return (highest - lowest).numpy(force=True)


class _UtteranceSums(Sums[Terms]):
    def __init__(self, batch: BatchedSums, asked: Asked, places: list[int]) -> None:
        self._batch, self._placed, self._places = batch, asked.placed(), places
        self.values = np.zeros(len(places))
        for index, (summed, frames) in enumerate(self._placed):
            if not isinstance(summed.paths, PathList):
                self.values[index] = batch.values[places[index]]
            if not (math.isfinite(self.values[index]) or isinstance(summed.paths, Windowed)):
                raise NoPathError(f"no path fits its {len(frames)} frames")

    def zeros(self) -> Terms:
        return Terms()

    def gradient(self, index: int) -> Terms:
        return Terms([Term(FIRST, self._places[index], 1.0)])

    def log_through(self, index: int) -> Floats:
        assert self._placed[index].summed.by_arc
        return self._batch.log_through(self._places[index])

    def crossings(self, index: int) -> Floats:
        return np.exp(self.log_through(index) - self.values[index])

    def add_gain(
        self, index: int, gains: Floats, total: Terms, factor: float, normalised: bool
    ) -> None:
        self._later(index, gains=Gains(arcs=gains)).add_to(total, factor)
        if not normalised:  # ∇(Z·mean) / Z = ∇mean + mean·∇log Z
            self.add(index, total, factor * float(self.crossings(index) @ gains))

    def reweighted_gradient(self, index: int, paths: Windowed) -> Terms:
        return self._later(index, paths=paths)

    def log_ratios(self, index: int) -> Floats:
        paths = self._placed[index].summed.paths
        assert isinstance(paths, PathList)
        totals = self._batch.listed(self._places[index])[1].reshape(paths.weights.shape)
        return totals - totals[:, :1]

    def listed_gradient(self, index: int, by_path: Floats) -> Terms:
        return Terms([Term(LISTED, self._batch.listed(self._places[index])[0], by_path.ravel())])

    def _later(self, index: int, **changed: Any) -> Terms:
        summed, frames = self._placed[index]
        self._batch.later.append(Placed(summed._replace(**changed), frames))
        return Terms([Term(LATER, len(self._batch.later) - 1, 1.0)])
