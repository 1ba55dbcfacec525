"""A few fixed paths through each piece of an utterance, for criteria that only compare them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Int32s, Ints, offsets
from dist_train.common.compiled import kernel
from dist_train.graphs.nbest import Hypothesis
from dist_train.models.scores import Cells, Posteriors, Scores


class PathList(NamedTuple):
    """Paths as their states. Frames in which all of a piece's agree cancel, and are not listed."""

    times: Ints  # [disputed frames]
    piece: Ints  # [disputed frames]
    states: Int32s  # [disputed frames, paths]
    enters: NDArray[np.bool_]  # [disputed frames, paths] whether a stay in the state begins
    weights: Floats  # [pieces, paths] from the graph; −∞ pads a piece that has fewer paths

    def cells(self) -> Cells:
        """The scores that the paths read."""
        sizes, times = _crossed(self, int(self.states.max(initial=0)) + 1)
        used = np.flatnonzero(sizes)
        return Cells(used, offsets(sizes[used]), times)

    def log_ratios(self, scores: Scores) -> Floats:
        """The [pieces, paths] scores, each less that of its piece's first path."""
        totals = _totals(self, scores.frames, scores.visits)
        return totals - totals[:, :1]

    def gradient(self, by_path: Floats, scores: Scores) -> Posteriors:
        """Turn a derivative by the paths' scores, summing to 0 in each piece, into posteriors."""
        posteriors = Posteriors.zeros(scores)
        _spread(self, by_path, *posteriors)
        return posteriors

    def scored_in(self, pieces: NDArray[np.bool_]) -> "PathList":
        """Keep the frames of these pieces only. The others' paths then differ by weight alone."""
        kept = np.flatnonzero(pieces[self.piece])
        states, enters = self.states.take(kept, axis=0), self.enters.take(kept, axis=0)
        return PathList(self.times[kept], self.piece[kept], states, enters, self.weights)


def list_paths(found: Sequence[Sequence[Hypothesis]], scores: Scores) -> PathList:
    """Tabulate the hypotheses of consecutive pieces, which were found under these `scores`."""
    count, frames = max(map(len, found)), np.arange(len(scores.frames))
    # Path j of every piece, one after another, makes a path through the whole utterance.
    joined = [own[j if j < len(own) else 0] for j in range(count) for own in found]
    stays = np.concatenate([each.stays for each in joined])
    visited = np.concatenate([each.visited for each in joined]).astype(np.int32)
    begins = np.zeros(count * len(frames), np.bool_)
    begins[offsets(stays)[:-1]] = True
    states = visited.repeat(stays).reshape(count, -1).T.copy()
    enters = begins.reshape(count, -1).T.copy()
    piece = np.repeat(np.arange(len(found)), [own[0].stays.sum() for own in found])

    totals = np.array([[h.score for h in own] + [-np.inf] * (count - len(own)) for own in found])
    whole = PathList(frames, piece, states, enters, np.zeros(totals.shape))
    weights = totals - _totals(whole, scores.frames, scores.visits)
    times = np.flatnonzero(((states != states[:, :1]) | (enters != enters[:, :1])).any(axis=1))
    return PathList(times, piece[times], states[times], enters[times], weights)


@kernel
def _totals(paths: PathList, frames: Floats, visits: Floats) -> Floats:
    totals = paths.weights.copy()
    for row, t in enumerate(paths.times):
        for path in range(totals.shape[1]):
            state = paths.states[row, path]
            score = frames[t, state] + paths.enters[row, path] * visits[state]
            totals[paths.piece[row], path] += score
    return totals


@kernel
def _spread(paths: PathList, by_path: Floats, frames: Floats, visits: Floats) -> None:
    """The transpose of `_totals`."""
    for row, t in enumerate(paths.times):
        for path in range(by_path.shape[1]):
            state, slope = paths.states[row, path], by_path[paths.piece[row], path]
            frames[t, state] += slope
            visits[state] += paths.enters[row, path] * slope


@kernel
def _crossed(paths: PathList, num_states: int) -> tuple[Ints, Ints]:
    """The number of frames in which some path is in each state, and those frames by state."""
    sizes, rows = np.zeros(num_states, np.int64), np.empty((num_states, len(paths.times)), np.int32)
    for row in range(len(paths.times)):
        for path in range(paths.states.shape[1]):
            state = paths.states[row, path]
            if sizes[state] == 0 or rows[state, sizes[state] - 1] != row:
                rows[state, sizes[state]] = row
                sizes[state] += 1
    times, filled = np.empty(sizes.sum(), np.int64), 0
    for state in range(num_states):
        for index in range(sizes[state]):
            times[filled] = paths.times[rows[state, index]]
            filled += 1
    return sizes, times
