"""Minimum phone error: the expected phone accuracy, approximated by overlap in time.

Povey and Woodland, "Minimum phone error and I-smoothing for improved discriminative training".
"""

from typing import Literal

import numpy as np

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
        segments, topology = competition.denominator.segments, competition.topology
        phone, silence = topology.phone[segments.hmm], topology.silence
        edges, ref_phone = competition.reference.boundaries, competition.reference.contexts.phone
        arc, ref, overlap = competition.overlaps(segments)
        share = overlap / np.diff(edges)[ref] * (ref_phone[ref] != silence)
        accuracy = np.full(len(phone), -1.0)
        np.maximum.at(accuracy, arc, share * (1 + (phone[arc] == ref_phone[ref])) - 1)
        return Gains(segments=accuracy * (phone != silence))
