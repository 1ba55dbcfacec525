"""The `Sums` of one utterance, by the CPU's kernels."""

from collections.abc import Sequence

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.graphs.expected_gain import expected_gain, gain_through
from dist_train.graphs.forward_backward import PathSum, forward_backward
from dist_train.graphs.graph import Graph
from dist_train.graphs.lattice import Lattice, Rescored, add_state_posteriors, rescore
from dist_train.graphs.path_list import PathList
from dist_train.graphs.summed import FLAT, Summed, Sums
from dist_train.graphs.viterbi import best_path_posteriors
from dist_train.graphs.windows import Windowed, windowed_forward_backward
from dist_train.models.scores import Derivative, Posteriors, Scores


class CpuSums(Sums[Posteriors]):
    def __init__(self, sums: Sequence[Summed], scores: Scores) -> None:
        self._scores, self.values = scores, np.zeros(len(sums))
        # What each kind of sum leaves, by its index.
        self._posteriors: dict[int, Posteriors] = {}
        self._through: dict[int, Floats] = {}
        self._lattices: dict[int, tuple[Lattice, Rescored]] = {}
        self._gains: dict[int, Derivative] = {}
        self._lists: dict[int, PathList] = {}
        for index, summed in enumerate(sums):
            self.values[index] = self._evaluate(index, summed)

    def _evaluate(self, index: int, summed: Summed) -> float:
        paths, scores = summed.paths, self._scores
        if summed.frames != slice(None):
            scores = Scores(scores.frames[summed.frames], scores.visits)
        if summed.bonus is not None:
            scores = scores._replace(frames=scores.frames + summed.bonus)
        value = 0.0
        if isinstance(paths, Graph):
            value, self._posteriors[index] = _over_graph(paths, summed, scores)
        elif isinstance(paths, Windowed):
            found, self._through[index] = windowed_forward_backward(paths, scores)
            value, self._posteriors[index] = found
        elif isinstance(paths, PathList):
            self._lists[index] = paths
        elif summed.gains is not None:
            value, self._gains[index] = expected_gain(paths, scores, summed.gains)
        else:
            self._lattices[index] = paths, (rescored := rescore(paths, scores))
            value = rescored.log_total
        return value

    def zeros(self) -> Posteriors:
        return Posteriors.zeros(self._scores)

    def gradient(self, index: int) -> Posteriors:
        if index in self._posteriors:
            return self._posteriors[index]
        self.add(index, total := self.zeros(), 1.0)
        return total

    def add(self, index: int, total: Posteriors, factor: float) -> None:
        if index in self._posteriors:
            self._posteriors[index].add_to(total, factor)
        elif index in self._gains:
            self._gains[index](total, factor)
        else:
            lattice, rescored = self._lattices[index]
            add_state_posteriors(lattice, rescored, factor * rescored.crossings, total)

    def crossings(self, index: int) -> Floats:
        return self._lattices[index][1].crossings

    def add_gain(
        self, index: int, gains: Floats, total: Posteriors, factor: float, normalised: bool
    ) -> None:
        lattice, rescored = self._lattices[index]
        mean, through = gain_through(lattice.graph, rescored.crossings, gains)
        mass = factor * rescored.crossings * (through - mean if normalised else through)
        add_state_posteriors(lattice, rescored, mass, total)

    def log_through(self, index: int) -> Floats:
        return self._through[index]

    def reweighted_gradient(self, index: int, paths: Windowed) -> Posteriors:
        return windowed_forward_backward(paths, self._scores)[0].posteriors

    def log_ratios(self, index: int) -> Floats:
        return self._lists[index].log_ratios(self._scores)

    def listed_gradient(self, index: int, by_path: Floats) -> Posteriors:
        return self._lists[index].gradient(by_path, self._scores)


def _over_graph(graph: Graph, summed: Summed, scores: Scores) -> PathSum:
    if summed.counts != "all":
        best = best_path_posteriors(graph, scores, summed.beam)
        if summed.counts == "best" or not _is_flat(scores.frames[::-8]):
            return best
    return forward_backward(graph, scores, summed.beam)


def _is_flat(frames: Floats) -> bool:
    """Whether the states score alike, as far as a search has had them scored."""
    spread = np.fmax.reduce(frames, axis=1) - np.fmin.reduce(frames, axis=1)
    return not spread.max() > FLAT and frames.shape[1] > 1  # one state has none to differ from
