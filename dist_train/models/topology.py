"""Which emitting states make up each HMM, and which HMM a phone takes in each context."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Ints, offsets, owners
from dist_train.common.storage import Arrays

# A phone's place in its word is the sum of these: 0 inside it, 3 for a word of one phone.
BEGINS_WORD, ENDS_WORD = 1, 2
PLACES = 4


class Topology(NamedTuple):
    """HMMs are left-to-right chains with self-loops and no skips. Those of a phone share states."""

    first: Ints  # [HMMs + 1] offsets into `states`
    states: Ints  # the model's state at each link of each chain
    phone: Ints  # [HMMs] the phone that each HMM stands for
    # [places, left phones, phones, right phones] HMMs. An axis that has no effect has length 1.
    in_context: NDArray[np.int32]
    silence: int  # a phone, which is also the context beyond the ends of an utterance


class Contexts(NamedTuple):
    """Phones in context, as arrays that broadcast against each other."""

    place: Ints
    left: Ints
    phone: Ints
    right: Ints


def monophones(states_per_phone: Sequence[int], silence: int) -> Topology:
    """HMM i is phone i, and has states of its own."""
    first, phones = offsets(states_per_phone), np.arange(len(states_per_phone))
    in_context = phones.astype(np.int32).reshape(1, 1, -1, 1)
    return Topology(first, np.arange(first[-1]), phones, in_context, silence)


def count_phones(topology: Topology) -> int:
    return topology.in_context.shape[2]


def longest_hmm(topology: Topology) -> int:
    return int((topology.first[1:] - topology.first[:-1]).max())


def hmms_of(topology: Topology, contexts: Contexts) -> Ints:
    phones = count_phones(topology)
    table = np.broadcast_to(topology.in_context, (PLACES, phones, phones, phones))
    return table[contexts].astype(np.int64)


def word_contexts(phones: Ints, silence: int) -> Contexts:
    """The contexts of the phones of one word between silences."""
    places = np.arange(len(phones))
    place = BEGINS_WORD * (places == 0) + ENDS_WORD * (places == len(phones) - 1)
    return Contexts(place, np.append(silence, phones[:-1]), phones, np.append(phones[1:], silence))


def without_context(topology: Topology) -> Topology:
    sizes = np.diff(topology.first)[topology.in_context[0, 0, :, 0]]
    return monophones(sizes.tolist(), topology.silence)


def state_phones(topology: Topology) -> Ints:
    phones = np.empty(topology.states.max() + 1, np.int64)
    phones[topology.states] = topology.phone[owners(topology.first)]
    return phones


def state_links(topology: Topology) -> Ints:
    """For each state, how far along its HMMs it lies."""
    links = np.empty(topology.states.max() + 1, np.int64)
    starts = topology.first[owners(topology.first)]
    links[topology.states] = np.arange(len(starts)) - starts
    return links


def topology_arrays(topology: Topology) -> Arrays:
    return {f"topology_{name}": np.asarray(value) for name, value in topology._asdict().items()}


def topology_from(arrays: Arrays) -> Topology:
    first, states, phone, in_context, silence = (arrays[f"topology_{n}"] for n in Topology._fields)
    return Topology(first, states, phone, in_context, int(silence))
