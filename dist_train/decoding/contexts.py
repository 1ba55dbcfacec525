"""Which HMMs may be neighbours: the tables by which a search applies cross-word contexts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Int32s, Ints, owners, row_ranks
from dist_train.common.compiled import inline
from dist_train.decoding.lookahead import PhoneLoop, phone_loop
from dist_train.models.topology import Topology, longest_hmm


class Hmms(NamedTuple):
    """The HMMs' tables. Trees ask about one side at a time, so contexts are lefts times rights.

    Two HMMs can therefore be neighbours if each allows the other's phone, whatever lies beyond.
    """

    in_context: Int32s  # as in `Topology`
    states: Int32s  # [HMMs, longest HMM] padded
    length: Int32s  # [HMMs] states
    phone: Int32s  # [HMMs] as a context: always 0 if contexts have no effect
    lefts: NDArray[np.bool_]  # [HMMs, contexts]
    rights: NDArray[np.bool_]  # [HMMs, contexts]
    left_class: Ints  # [HMMs] those of one class can follow the same HMMs
    right_class: Ints  # [HMMs] those of one class can precede the same HMMs
    silence: int  # the HMM, which also stands beyond the ends of an utterance
    loop: PhoneLoop


def tabulate_hmms(topology: Topology) -> Hmms:
    table, count = topology.in_context, len(topology.phone)
    contexts = max(table.shape[1], table.shape[3])
    table = np.broadcast_to(table, (len(table), contexts, table.shape[2], contexts))
    lefts, rights = np.zeros((2, count, contexts), bool)
    lefts[table, np.arange(contexts)[:, None, None]] = True
    rights[table, np.arange(contexts)] = True
    phone = topology.phone * (contexts > 1)
    states, hmm = np.zeros((count, longest_hmm(topology)), np.int32), owners(topology.first)
    states[hmm, np.arange(len(hmm)) - topology.first[hmm]] = topology.states

    def classes(side: NDArray[np.bool_]) -> Ints:
        return row_ranks(np.column_stack((phone, np.packbits(side, axis=1))))

    length, right_class = np.diff(topology.first), classes(rights)
    return Hmms(
        np.array(table, np.int32, order="C"),
        states,
        length.astype(np.int32),
        phone.astype(np.int32),
        lefts,
        rights,
        classes(lefts),
        right_class,
        int(table[0, 0, topology.silence, 0]),
        phone_loop(states, length, topology.phone, lefts, rights, right_class),
    )


@inline
def as_context(hmms: Hmms, phone: int) -> int:
    return phone if hmms.lefts.shape[1] > 1 else 0


@inline
def hmm_between(hmms: Hmms, place: int, left: int, phone: int, right: int) -> int:
    """The HMM of a phone at a place in its word. `left` and `right` are contexts."""
    return hmms.in_context[place if len(hmms.in_context) > 1 else 0, left, phone, right]


@inline
def may_follow(hmms: Hmms, earlier: int, later: int) -> bool:
    return hmms.rights[earlier, hmms.phone[later]] and hmms.lefts[later, hmms.phone[earlier]]
