"""Forward-backward inside single HMMs whose first and last frames are fixed."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints, offsets
from dist_train.common.compiled import kernel
from dist_train.graphs.semiring import LOG, PROBABILITY, from_log, plus, to_log, zero
from dist_train.models.scores import Cells
from dist_train.models.topology import Topology, longest_hmm

# Probabilities are rescaled once the best is below the first; one below the second may be lost.
RESCALE_BELOW = 1e-50
UNSAFE_BELOW = 1e-290
NEGLIGIBLE_MASS = 1e-14


class Segments(NamedTuple):
    hmm: Ints
    start: Ints
    end: Ints


class SegmentAlignments(NamedTuple):
    log_totals: Floats  # [segments] over all state paths, frame scores only
    first_row: Ints  # [segments + 1] offsets; a row is one frame of one segment
    stayed: Floats  # [rows, longest HMM] P(in state j a frame earlier | in state j now)


@kernel
def used_cells(segments: Segments, topology: Topology) -> Cells:
    """The states of each segment's HMM, in that segment's frames."""
    covered = np.zeros((topology.states.max() + 1, segments.end.max()), np.bool_)
    for segment, hmm in enumerate(segments.hmm):
        for state in topology.states[topology.first[hmm] : topology.first[hmm + 1]]:
            covered[state, segments.start[segment] : segments.end[segment]] = True
    states, first, times = [], [0], []
    for state, row in enumerate(covered):
        for t, is_covered in enumerate(row):
            if is_covered:
                times.append(t)
        if len(times) > first[-1]:
            states.append(state)
            first.append(len(times))
    return Cells(np.array(states), np.array(first), np.array(times), False)


def align_segments(segments: Segments, topology: Topology, frames: Floats) -> SegmentAlignments:
    first_row = offsets(segments.end - segments.start)
    stayed = np.empty((first_row[-1], longest_hmm(topology)))
    alignments = SegmentAlignments(np.full(len(segments.hmm), np.nan), first_row, stayed)
    if _forward(segments, topology, frames, PROBABILITY, alignments):
        _forward(segments, topology, frames, LOG, alignments)
    return alignments


@kernel
def _forward(
    segments: Segments, topology: Topology, frames: Floats, semiring: int, out: SegmentAlignments
) -> bool:
    """Fill in the segments whose total is still NaN. True if some leave the semiring's range."""
    first, states = topology.first, topology.states
    nothing, alpha = zero(semiring), np.empty(out.stayed.shape[1])
    # Probabilities are relative to the first score that is read in their frame.
    emissions, known = np.empty(frames.shape), np.zeros(frames.shape, np.bool_)
    level = np.full(len(frames), -math.inf)
    for segment, hmm in enumerate(segments.hmm):
        if not math.isnan(out.log_totals[segment]):
            continue
        length = first[hmm + 1] - first[hmm]
        alpha[:] = nothing
        row, shift, entering = out.first_row[segment], 0.0, from_log(semiring, 0.0)
        for t in range(segments.start[segment], segments.end[segment]):
            inflow, entering, best = entering, nothing, nothing
            for j in range(length):
                stayed, state = alpha[j], states[first[hmm] + j]
                both = plus(semiring, stayed, inflow)
                out.stayed[row, j] = 0.0
                if both > nothing:
                    if semiring == LOG:
                        out.stayed[row, j] = math.exp(stayed - both)
                        alpha[j] = both + frames[t, state]
                    else:
                        if not known[t, state]:
                            known[t, state] = True
                            level[t] = frames[t, state] if level[t] == -math.inf else level[t]
                            emission = math.exp(frames[t, state] - level[t])
                            emissions[t, state] = emission if emission > UNSAFE_BELOW else 0.0
                        out.stayed[row, j], alpha[j] = stayed / both, both * emissions[t, state]
                        if not UNSAFE_BELOW < alpha[j] < 1 / UNSAFE_BELOW:
                            shift = math.nan
                    best = max(best, alpha[j])
                inflow = stayed
            if semiring == PROBABILITY:
                shift += level[t]
                if not RESCALE_BELOW < best < 1 / RESCALE_BELOW:
                    for j in range(length):
                        alpha[j] /= best
                        if 0 < alpha[j] < UNSAFE_BELOW:
                            shift = math.nan
                    shift += math.log(best)
            row += 1
        out.log_totals[segment] = shift + to_log(semiring, alpha[length - 1])
    return bool(np.isnan(out.log_totals).any())


@kernel
def spread_segments(
    segments: Segments,
    topology: Topology,
    alignments: SegmentAlignments,
    mass: Floats,
    posteriors: Floats,
) -> None:
    """Add each segment's state posteriors, times its (signed) mass, to `posteriors`."""
    first, states = topology.first, topology.states
    gamma = np.empty(alignments.stayed.shape[1])
    for segment, hmm in enumerate(segments.hmm):
        if abs(mass[segment]) < NEGLIGIBLE_MASS:
            continue
        length = first[hmm + 1] - first[hmm]
        gamma[:] = 0.0
        gamma[length - 1] = mass[segment]
        row = alignments.first_row[segment + 1]
        for t in range(segments.end[segment] - 1, segments.start[segment] - 1, -1):
            row -= 1
            from_next = 0.0
            for j in range(length - 1, -1, -1):
                now = gamma[j]
                posteriors[t, states[first[hmm] + j]] += now
                stayed = now * alignments.stayed[row, j]
                gamma[j], from_next = stayed + from_next, now - stayed
