"""Forward-backward inside single HMMs whose first and last frames are fixed."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints, members, offsets
from dist_train.common.compiled import kernel
from dist_train.graphs.semiring import (
    LOG,
    PROBABILITY,
    from_log,
    inverse,
    plus,
    times,
    to_log,
    to_probability,
    zero,
)
from dist_train.models.emissions import Cells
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


def used_cells(segments: Segments, topology: Topology) -> Cells:
    """The states of each segment's HMM, in that segment's frames."""
    states = topology.states[members(topology.first, segments.hmm)]
    lengths = np.diff(topology.first)[segments.hmm]
    used, row = np.unique(states, return_inverse=True)
    changes = np.zeros((len(used), segments.end.max() + 1), np.int32)
    np.add.at(changes, (row, np.repeat(segments.start, lengths)), 1)
    np.add.at(changes, (row, np.repeat(segments.end, lengths)), -1)
    covered = changes.cumsum(axis=1) > 0
    return Cells(used, offsets(covered.sum(axis=1)), covered.nonzero()[1].copy())


def align_segments(segments: Segments, topology: Topology, frames: Floats) -> SegmentAlignments:
    first_row = offsets(segments.end - segments.start)
    stayed = np.empty((first_row[-1], longest_hmm(topology)))
    alignments = SegmentAlignments(np.full(len(segments.hmm), np.nan), first_row, stayed)
    peaks = frames.max(axis=1)
    relative = frames - peaks[:, None]
    # exp(-inf) is slow, and most scores of a lattice are -inf.
    emissions = np.exp(relative, out=np.zeros_like(relative), where=relative > -np.inf)
    _forward(segments, topology, emissions, PROBABILITY, alignments)
    _forward(segments, topology, relative, LOG, alignments)
    before = np.concatenate(([0], np.cumsum(peaks)))
    alignments.log_totals[:] += before[segments.end] - before[segments.start]
    return alignments


@kernel
def _forward(
    segments: Segments, topology: Topology, emissions: Floats, ring: int, out: SegmentAlignments
) -> None:
    """Fill in the segments whose total is still NaN, unless the ring lacks the range for them."""
    first, states = topology.first, topology.states
    nothing = zero(ring)
    alpha = np.empty(out.stayed.shape[1])
    for segment, hmm in enumerate(segments.hmm):
        if not math.isnan(out.log_totals[segment]):
            continue
        length = first[hmm + 1] - first[hmm]
        alpha[:] = nothing
        row, shift, entering = out.first_row[segment], 0.0, from_log(ring, 0.0)
        for t in range(segments.start[segment], segments.end[segment]):
            inflow, entering, best = entering, nothing, nothing
            for j in range(length):
                stayed = alpha[j]
                both = plus(ring, stayed, inflow)
                out.stayed[row, j] = 0.0
                if both > nothing:
                    out.stayed[row, j] = to_probability(
                        ring, times(ring, stayed, inverse(ring, both))
                    )
                    alpha[j] = times(ring, both, emissions[t, states[first[hmm] + j]])
                    best = max(best, alpha[j])
                    if ring == PROBABILITY and alpha[j] < UNSAFE_BELOW:
                        shift = math.nan
                inflow = stayed
            if ring == PROBABILITY and not RESCALE_BELOW < best < 1 / RESCALE_BELOW:
                for j in range(length):
                    alpha[j] /= best
                shift += math.log(best)
            row += 1
        out.log_totals[segment] = shift + to_log(ring, alpha[length - 1])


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
