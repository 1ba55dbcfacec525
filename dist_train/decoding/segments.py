"""The state paths inside phones of fixed times, from scores that come block by block."""

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Ints
from dist_train.common.compiled import kernel
from dist_train.graphs.segments import Segments
from dist_train.graphs.semiring import BEST, LOG, plus
from dist_train.models.scores import ScoreStream
from dist_train.models.topology import Topology, longest_hmm


def summed_scores(
    segments: Segments, topology: Topology, scores: ScoreStream, scale: float
) -> Floats:
    """Each segment's scaled frame scores, as the log of their sum over its state paths."""
    alpha, _ = _forward(segments, topology, scores, scale, LOG)
    return alpha[np.arange(len(alpha)), np.diff(topology.first)[segments.hmm] - 1]


def best_states(path: Segments, topology: Topology, scores: ScoreStream) -> Ints:
    """The state in each frame, for segments that follow each other from frame 0."""
    return _trace_back(path, topology, _forward(path, topology, scores, 1.0, BEST)[1])


def _forward(
    segments: Segments, topology: Topology, scores: ScoreStream, scale: float, semiring: int
) -> tuple[Floats, NDArray[np.bool_]]:
    alpha, time = np.full((len(segments.hmm), longest_hmm(topology)), -np.inf), 0
    stepped = np.zeros((segments.end.max(initial=0), alpha.shape[1]), bool)
    for frames in scores.blocks():
        _advance(segments, topology, frames, time, scale, semiring, alpha, stepped)
        time += len(frames)
    return alpha, stepped


@kernel
def _advance(
    segments: Segments,
    topology: Topology,
    frames: Floats,
    time: int,
    scale: float,
    semiring: int,
    alpha: Floats,
    stepped: NDArray[np.bool_],
) -> None:
    """Extend α by `frames` from `time` on. `stepped[t, j]` says j is best entered from j − 1."""
    for segment, hmm in enumerate(segments.hmm):
        start, first = segments.start[segment], topology.first[hmm]
        for t in range(max(start, time), min(segments.end[segment], time + len(frames))):
            inflow = 0.0 if t == start else -np.inf
            for j in range(topology.first[hmm + 1] - first):
                stayed, emission = alpha[segment, j], frames[t - time, topology.states[first + j]]
                alpha[segment, j] = plus(semiring, stayed, inflow) + scale * emission
                stepped[t, j], inflow = inflow > stayed, stayed


@kernel
def _trace_back(path: Segments, topology: Topology, stepped: NDArray[np.bool_]) -> Ints:
    states = np.empty(len(stepped), np.int64)
    for segment, hmm in enumerate(path.hmm):
        j = topology.first[hmm + 1] - topology.first[hmm] - 1
        for t in range(path.end[segment] - 1, path.start[segment] - 1, -1):
            states[t] = topology.states[topology.first[hmm] + j]
            j -= stepped[t, j]
    return states
