"""A few fixed paths through one utterance, for criteria that only compare them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Ints, offsets
from dist_train.graphs.nbest import Hypothesis
from dist_train.models.scores import Cells, Posteriors, Scores


class PathList(NamedTuple):
    """Paths as the cells that they cross. Frames in which all agree cancel, and go unscored."""

    cells: Cells
    cell_states: Ints  # [cells]
    crosses: NDArray[np.bool_]  # [paths, cells]
    visits: NDArray[np.int32]  # [paths, states]
    weights: Floats  # [paths] from the graph

    def log_ratios(self, scores: Scores) -> Floats:
        """Each path's score, less that of the first."""
        in_cells = scores.frames[self.cells.times, self.cell_states]
        totals = self.crosses @ in_cells + self.visits @ scores.visits + self.weights
        return totals - totals[0]

    def gradient(self, by_path: Floats, scores: Scores) -> Posteriors:
        """Turn a derivative by the paths' scores, which must sum to zero, into posteriors."""
        frames = np.zeros(scores.frames.shape)
        frames[self.cells.times, self.cell_states] = by_path @ self.crosses
        return Posteriors(frames, by_path @ self.visits)

    def first_alone(self) -> "PathList":
        nothing = np.zeros(0, np.int64)
        cells = Cells(nothing, np.zeros(1, np.int64), nothing)
        return PathList(cells, nothing, self.crosses[:1, :0], self.visits[:1], self.weights[:1])


def list_paths(found: Sequence[Hypothesis], scores: Scores) -> PathList:
    """Tabulate the hypotheses' paths. `scores` are those under which they were found."""
    frames, num_states = scores.frames.shape
    states = np.array([np.repeat(each.visited, each.stays) for each in found])
    visits = np.array([np.bincount(each.visited, minlength=num_states) for each in found], np.int32)
    acoustic = scores.frames[np.arange(frames), states].sum(axis=1) + visits @ scores.visits
    weights = np.array([each.score for each in found]) - acoustic

    disputed = np.flatnonzero((states != states[0]).any(axis=0))
    cell_states, times = np.divmod(np.unique(states[:, disputed] * frames + disputed), frames)
    used, sizes = np.unique(cell_states, return_counts=True)
    crosses = states[:, times] == cell_states
    return PathList(Cells(used, offsets(sizes), times), cell_states, crosses, visits, weights)
