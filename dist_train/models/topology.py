"""Which emitting states make up each HMM."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Ints, offsets


class Topology(NamedTuple):
    """HMMs are left-to-right chains with self-loops and no skips. They may share states."""

    first: Ints  # [HMMs + 1] offsets into `states`
    states: Ints  # the model's state at each link of each chain
    phone: Ints  # [HMMs] the phone that each HMM stands for


def longest_hmm(topology: Topology) -> int:
    return max((topology.first[1:] - topology.first[:-1]).tolist())


def monophones(states_per_phone: Sequence[int]) -> Topology:
    """HMM i is phone i, and has states of its own."""
    first = offsets(states_per_phone)
    return Topology(first, np.arange(first[-1]), np.arange(len(states_per_phone)))
