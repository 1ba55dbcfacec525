"""Pruning a search's history to the exits that lie on good paths, which bounds its memory."""

import numpy as np

from dist_train.common.arrays import Floats, Int32s, Ints, Records
from dist_train.common.compiled import inline, kernel, wide
from dist_train.decoding.contexts import Hmms, may_follow
from dist_train.decoding.network import Network, ending_weight, follow_empty
from dist_train.graphs.graph import NONE

BUCKETS = 4096  # for the phones that start at one time, by their node
ROUNDING = 1e-7  # two sums of one path's scores may differ by this much


@inline
def entry_of(network: Network, previous: Records, arc: int) -> tuple[int, float]:
    """The source of an arc that was entered after an exit, and the path's score on reaching it."""
    node, score = wide(previous.node), previous.score
    while not network.first_arc[node] <= arc < network.first_arc[node + 1]:
        node, step = follow_empty(network, node)
        score += step
    return node, score


@kernel
def entry_scores(network: Network, exits: Records) -> Floats:
    """For each exit but the start, its path's score before its own arc."""
    scores = np.empty(len(exits) - 1)
    for index, ended in enumerate(exits[1:]):
        scores[index] = entry_of(network, exits[ended.previous], ended.arc)[1]
    return scores


@kernel
def sentence_scores(network: Network, hmms: Hmms, exits: Records) -> Floats:
    """What each exit's path scores if its sentence ends there."""
    scores = np.full(len(exits), -np.inf)
    for index, ended in enumerate(exits):
        node, score = wide(ended.node), ended.score
        while node != NONE and may_follow(hmms, ended.hmm, hmms.silence):
            scores[index] = max(scores[index], score + ending_weight(network, node))
            node, step = follow_empty(network, node)
            score += step
    return scores


@kernel
def spread_behind(
    network: Network, hmms: Hmms, exits: Records, unfinished: Ints, behind: Floats, beam: float
) -> None:
    """Fill in how far the best path through each exit is behind, where that is within `beam`.

    `behind` is given for the exits at which paths may end. `unfinished` has rows of (previous
    exit, arc, HMM) for the paths that are still inside a phone, of which any may yet be the best.
    """
    # The phones on good paths: (the next that starts at the same time, source, HMM, worth).
    starting, phones = np.full(exits[-1].end + 1, NONE), [(0, 0, 0, 0.0)]
    for previous, arc, hmm in unfinished:
        _list(network, exits[previous], arc, hmm, 0.0, starting, phones)
    bucket, in_bucket = np.full(BUCKETS, NONE), [(0, 0)]

    index = len(exits) - 1
    while index > 0:
        time, phone = exits[index].end, starting[exits[index].end]
        del in_bucket[:]
        while phone != NONE:
            own = phones[phone][1] % BUCKETS
            in_bucket.append((bucket[own], phone))
            bucket[own], phone = len(in_bucket) - 1, phones[phone][0]
        while index > 0 and exits[index].end == time:
            ended = exits[index]
            node, score = wide(ended.node if in_bucket else NONE), ended.score
            while node != NONE:
                member = bucket[node % BUCKETS]
                while member != NONE:
                    member, phone = in_bucket[member]
                    _, source, hmm, worth = phones[phone]
                    if source == node and may_follow(hmms, ended.hmm, hmm):
                        behind[index] = min(behind[index], max(worth - score, 0.0))
                node, step = follow_empty(network, node)
                score += step
            if behind[index] < beam:
                before = exits[ended.previous]
                _list(network, before, ended.arc, ended.hmm, behind[index], starting, phones)
            index -= 1
        for _, phone in in_bucket:
            bucket[phones[phone][1] % BUCKETS] = NONE


@inline
def _list(
    network: Network,
    previous: Records,
    arc: int,
    hmm: int,
    behind: float,
    starting: Ints,
    phones: list[tuple[int, int, int, float]],
) -> None:
    """List a phone with its worth: the score with which a path to it would be the best."""
    source, score = entry_of(network, previous, arc)
    time = previous.end
    phones.append((starting[time], source, wide(hmm), score + behind))
    starting[time] = len(phones) - 1


def narrowed(behind: Floats, beam: float, most: int) -> float:
    """The beam within which at most `most` exits lie. No path is split by such a threshold."""
    within = behind[behind < beam]
    return beam if len(within) <= most else np.partition(within, most)[most] - ROUNDING


@kernel
def compact(exits: Records, behind: Floats, beam: float, roots: Ints) -> Int32s:
    """Move the exits within the beam, the roots and all their ancestors to the front.

    Returns the new index of each exit, or NONE.
    """
    place = np.full(len(exits), NONE, np.int32)
    place[0] = 0
    for root in roots:
        place[root] = 0
    for index in range(len(exits) - 1, 0, -1):
        if place[index] != NONE or behind[index] < beam:
            place[index] = place[exits[index].previous] = 0
    kept = 1
    for index in range(1, len(exits)):
        if place[index] != NONE:
            place[index], exits[kept], behind[kept] = kept, exits[index], behind[index]
            exits[kept].previous = place[exits[kept].previous]
            kept += 1
    return place
