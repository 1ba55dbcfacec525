"""Minimum phone error: the expected phone accuracy, approximated by overlap in time.

Povey and Woodland, "Minimum phone error and I-smoothing for improved discriminative training".
"""

from typing import Literal

import numpy as np

from dist_train.common.arrays import ranges
from dist_train.criteria.accuracy import ExpectedAccuracy
from dist_train.criteria.competition import Competition
from dist_train.graphs.expected_gain import Gains
from dist_train.graphs.lattice import Lattice


class MinimumPhoneError(ExpectedAccuracy):
    name: Literal["mpe"] = "mpe"

    def gains(self, competition: Competition[Lattice]) -> Gains:
        """A phone that covers the share e of a reference phone gains 2e − 1 if right, else e − 1.

        It takes its best reference phone. Silence scores nothing, and is no phone to be covered.
        """
        hmm, start, end = competition.denominator.segments
        phone, silence = competition.topology.phone[hmm], competition.topology.silence
        edges, ref_phone = competition.reference.boundaries, competition.reference.contexts.phone
        low, high = np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, end)
        arc, ref = np.repeat(np.arange(len(hmm)), high - low), ranges(low, high)
        overlap = np.minimum(end[arc], edges[ref + 1]) - np.maximum(start[arc], edges[ref])
        share = overlap / np.diff(edges)[ref] * (ref_phone[ref] != silence)
        accuracy = np.full(len(hmm), -1.0)
        np.maximum.at(accuracy, arc, share * (1 + (phone[arc] == ref_phone[ref])) - 1)
        return Gains(segments=accuracy * (phone != silence))
