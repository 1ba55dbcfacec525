"""Token passing through a network, one frame after another, within a beam and a cap."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Int32s, Records
from dist_train.common.compiled import inline, lean_kernel, wide
from dist_train.common.prefetch import prefetch
from dist_train.decoding.contexts import Hmms, as_context, hmm_between
from dist_train.decoding.lookahead import Futures, entering, leaving
from dist_train.decoding.network import Network, follow_empty
from dist_train.graphs.graph import NONE
from dist_train.models.gmm.mixtures import Mixtures, score_run

# A token is one HMM on one arc. Its scores include `ahead`, the weight of the best arc that can
# follow, so that the beam sees the language model one phone early. Without look-ahead, it is 0.
TOKEN = np.dtype(
    [("ahead", np.float64), ("arc", np.int32), ("hmm", np.int32), ("target", np.int64)]
)
# For each state of a token: its best path's score, and the exit after which that path entered.
PATH = np.dtype([("score", np.float64), ("previous", np.int64)])
# A token's last state at a frame boundary. The exits are the search's whole history.
EXIT = np.dtype(
    [
        ("score", np.float64),
        ("previous", np.int32),
        ("arc", np.int32),
        ("hmm", np.int32),
        ("node", np.int32),
        ("end", np.int32),
    ],
    align=True,
)
# The best path that enters an arc after some phone, in this frame.
ENTRY = np.dtype(
    [
        ("score", np.float64),
        ("previous", np.int32),
        ("arc", np.int32),
        ("left", np.int32),
        ("target", np.int32),
        ("phone", np.int32),
        ("place", np.int32),
    ]
)
# For an HMM: the latest entry that led to it, and by which weight ahead.
MET = np.dtype([("ahead", np.float64), ("expansion", np.int64)])
# The best path so far that has come to a node between words, after an HMM of some class.
ARRIVAL = np.dtype(
    [("score", np.float64), ("time", np.int64), ("node", np.int32), ("right_class", np.int32)]
)
PROGRESS = np.dtype(
    [
        ("beam", np.float64),  # for the next frame's entries; narrower while the cap binds
        ("time", np.int64),
        ("tokens", np.int64),
        ("exits", np.int64),
        ("first_fresh", np.int64),  # the exits from here on end at `time`
        ("expansions", np.int64),
        ("stale", np.int64),  # slots up to this are free, which spares clearing them in each frame
    ]
)

NEW_PER_ACTIVE, LEAST_ROOM = 6, 20_000  # room for the tokens of one frame before it is pruned
BINS = 256  # of the histogram that applies the cap
BEAM_SLACK = 0.5  # lets the beam grow back once the cap stops binding
# A large network is far from the processor, so each loop asks for its arcs this many turns early.
EARLY = 8
ARRIVALS = 512
MOST_STALE = 2**30
MULTIPLIER = 0x9E3779B1  # for hashing


class Pruning(NamedTuple):
    beam: float
    max_active: int  # tokens that survive a frame
    every_start: bool  # whether paths that entered an HMM at different times stay apart
    looks_ahead: bool  # to the language model's next weight


class Frame(NamedTuple):
    scores: Floats  # [frames, states], of which this frame is one row
    row: int
    pending: Mixtures  # to fill in each NaN that the search reaches
    scale: float
    future: Futures


class Tokens(NamedTuple):
    """All that a search holds between frames. Its size follows the cap, never the network."""

    tokens: Records
    paths: Records  # [tokens, longest HMM]
    slots: Int32s  # a hash table of the tokens' indices, counted on from `stale` + 1
    entries: Records
    entry_slots: Int32s  # a cache of their indices, in which a collision only repeats work
    arrivals: Records  # another such cache
    met: Records  # [HMMs]
    bests: Floats  # [tokens] over its states, of the score and the future: what the beam compares
    histogram: Int32s
    progress: Records  # [1]


def allocate(network: Network, hmms: Hmms, pruning: Pruning) -> Tokens:
    room = max(NEW_PER_ACTIVE * pruning.max_active, LEAST_ROOM) + len(hmms.length)
    if not pruning.every_start:  # a small network cannot fill more, and is quicker with less
        room = min(room, len(network.arcs) * min(hmms.lefts.shape[1] ** 2, len(hmms.length)))
    slots = 1 << (room + room // 2 + 4).bit_length()
    return Tokens(
        tokens=np.empty(room, TOKEN),
        paths=np.empty((room, hmms.states.shape[1]), PATH),
        slots=np.zeros(slots, np.int32),
        entries=np.empty(2 * room, ENTRY),
        entry_slots=np.zeros(slots // 4, np.int32),
        arrivals=np.zeros(ARRIVALS, ARRIVAL),
        met=np.zeros(len(hmms.length), MET),
        bests=np.empty(room),
        histogram=np.empty(BINS + 1, np.int32),
        progress=np.array([(pruning.beam, 0, 0, 1, 0, 0, 0)], PROGRESS),
    )


@lean_kernel
def advance(
    network: Network,
    hmms: Hmms,
    frames: Floats,
    pending: Mixtures,
    first: int,
    futures: Futures,
    scale: float,
    visits: Floats,
    word_penalty: float,
    pruning: Pruning,
    live: Tokens,
    exits: Records,
) -> int:
    """Consume a frame for each future, from `first`, while `exits` has room. Returns how many.

    `visits` is scaled, by HMM.
    """
    progress = live.progress[0]
    for done in range(len(futures)):
        if progress.exits + pruning.max_active > len(exits):
            return done
        frame = Frame(frames, first + done, pending, scale, futures[done])
        best = _step(hmms, frame, live)
        while progress.first_fresh < progress.exits:
            count = _gather(network, hmms, frame, word_penalty, live, exits, best - progress.beam)
            best = _enter(network, hmms, frame, visits, pruning, live, count, best)
        progress.time += 1
        _prune(hmms, frame, pruning, live, exits, best)
    return len(futures)


@inline
def _emission(frame: Frame, state: int) -> float:
    if math.isnan(frame.scores[frame.row, state]) and len(frame.pending.first):
        score_run(frame.pending, state, frame.row, frame.scores)
    return frame.scale * frame.scores[frame.row, state]


@inline
def _step(hmms: Hmms, frame: Frame, live: Tokens) -> float:
    """Each state keeps its path or takes that of the state before it. Returns the best score."""
    tokens, paths, bests, best = live.tokens, live.paths, live.bests, -np.inf
    for token in range(live.progress[0].tokens):
        hmm, own_best = tokens[token].hmm, -np.inf
        before, before_previous = -np.inf, 0
        for j in range(hmms.length[hmm]):
            path, state = paths[token, j], hmms.states[hmm, j]
            score, previous = path.score, path.previous
            path.previous = before_previous if before > score else previous
            path.score = max(before, score)
            if path.score > -np.inf:
                path.score += _emission(frame, state)
            own_best = max(own_best, path.score + frame.future[state])
            before, before_previous = score, previous
        bests[token], best = own_best, max(best, own_best)
    return best


@inline
def _gather(
    network: Network,
    hmms: Hmms,
    frame: Frame,
    word_penalty: float,
    live: Tokens,
    exits: Records,
    cutoff: float,
) -> int:
    """List the arcs that the latest exits enter, as far as there is room. Returns how many.

    Arcs come best first, so the loop over them stops at the first that is outside the beam.
    """
    progress, arcs, first_arc = live.progress[0], network.arcs, network.first_arc
    entries, count = live.entries, 0
    last, previous = progress.exits - 1, progress.first_fresh
    while previous <= last and 2 * count < len(entries):
        prefetch(first_arc, exits[min(previous + 2 * EARLY, last)].node)
        prefetch(arcs, first_arc[exits[min(previous + EARLY, last)].node])
        ended = exits[previous]
        left, node, at_node = hmms.phone[ended.hmm], wide(ended.node), ended.score
        right_class = hmms.right_class[ended.hmm]
        hope = leaving(hmms.loop, frame.future, right_class) - min(word_penalty, 0.0)
        while node != NONE:
            if node < len(network.empty_target) and _is_beaten(live, node, right_class, at_node):
                break
            for index in range(first_arc[node], first_arc[node + 1]):
                arc = arcs[index]
                score = at_node + arc.weight
                if score + hope <= cutoff or count == len(entries):
                    break
                if arc.target == NONE or not hmms.rights[ended.hmm, as_context(hmms, arc.phone)]:
                    continue
                score -= word_penalty if arc.pronunciation != NONE else 0.0
                if score + entering(hmms.loop, frame.future, left, arc.phone) <= cutoff:
                    continue
                slot = _hashed(index, left, live.entry_slots)
                entry = entries[live.entry_slots[slot]]
                if live.entry_slots[slot] >= count or entry.arc != index or entry.left != left:
                    entry, live.entry_slots[slot] = entries[count], count
                    entry.score, entry.arc, entry.left = -np.inf, index, left
                    entry.target, entry.phone, entry.place = arc.target, arc.phone, arc.place
                    count += 1
                if score > entry.score:
                    entry.score, entry.previous = score, previous
            node, step = follow_empty(network, node)
            at_node += step
        previous += 1
    progress.first_fresh = previous
    return count


@inline
def _is_beaten(live: Tokens, node: int, right_class: int, score: float) -> bool:
    """Whether a path as good has left this node in this frame, by the same arcs. If not, note this.

    Many words end or back off at one node, and only the best of them can enter its arcs.
    """
    noted, time = (
        live.arrivals[_hashed(node, right_class, live.arrivals)],
        live.progress[0].time + 1,
    )
    alike = noted.time == time and noted.node == node and noted.right_class == right_class
    if alike and noted.score >= score:
        return True
    noted.score, noted.time, noted.node, noted.right_class = score, time, node, right_class
    return False


@inline
def _enter(
    network: Network,
    hmms: Hmms,
    frame: Frame,
    visits: Floats,
    pruning: Pruning,
    live: Tokens,
    count: int,
    best: float,
) -> float:
    """Start the HMMs of the listed arcs. Returns the frame's best score.

    An arc takes a different HMM for each class of phones that can follow it.
    """
    progress, arcs, first_arc = live.progress[0], network.arcs, network.first_arc
    beam, entries = progress.beam, live.entries
    for number in range(count):
        prefetch(first_arc, entries[min(number + 2 * EARLY, count - 1)].target)
        prefetch(arcs, first_arc[entries[min(number + EARLY, count - 1)].target])
        entry, expansion = entries[number], progress.expansions + number + 1
        node, at_node = wide(entry.target), 0.0
        hope = entry.score + entering(hmms.loop, frame.future, entry.left, entry.phone)
        while node != NONE:
            first, stop = first_arc[node], first_arc[node + 1]
            # Without contexts, every arc gives the same HMM, and the first is the best.
            for index in range(first, stop if hmms.rights.shape[1] > 1 else min(first + 1, stop)):
                ahead = at_node + arcs[index].weight if pruning.looks_ahead else 0.0
                if hope + ahead <= best - beam:
                    break
                right = as_context(hmms, arcs[index].phone)
                hmm = hmm_between(hmms, entry.place, entry.left, entry.phone, right)
                met = live.met[hmm]
                if met.expansion == expansion and met.ahead >= ahead:
                    continue
                met.expansion, met.ahead = expansion, ahead
                state = hmms.states[hmm, 0]
                score = entry.score + visits[hmm] + _emission(frame, state)
                if score + ahead + frame.future[state] > best - beam:
                    best = max(best, _offer(live, entry, hmm, ahead, score, frame.future[state]))
            node, step = follow_empty(network, node)
            at_node += step
    progress.expansions += count
    return best


@inline
def _hashed(one: int, other: int, table: Records) -> int:
    return ((wide(one) * 8191 + other) * MULTIPLIER >> 16) & (len(table) - 1)


@inline
def _slot(live: Tokens, arc: int, hmm: int) -> int:
    """The place in the hash table of this token, or the free place that it would take."""
    mask, stale = len(live.slots) - 1, live.progress[0].stale
    slot = _hashed(arc, hmm, live.slots)
    while live.slots[slot] > stale:
        token = live.tokens[live.slots[slot] - stale - 1]
        if token.arc == arc and token.hmm == hmm:
            break
        slot = (slot + 1) & mask
    return slot


@inline
def _offer(
    live: Tokens, entry: Records, hmm: int, ahead: float, score: float, future: float
) -> float:
    """Offer a path to a token, which may be new. Returns the sum of its score and its future."""
    progress, slot = live.progress[0], _slot(live, entry.arc, hmm)
    if live.slots[slot] <= progress.stale:
        if progress.tokens == len(live.tokens):
            return -np.inf
        new = live.tokens[progress.tokens]
        new.ahead, new.arc, new.hmm, new.target = ahead, entry.arc, hmm, entry.target
        for j in range(live.paths.shape[1]):
            live.paths[progress.tokens, j].score = -np.inf
        live.bests[progress.tokens] = -np.inf
        progress.tokens += 1
        live.slots[slot] = progress.stale + progress.tokens
    token = live.slots[slot] - progress.stale - 1
    path, score = live.paths[token, 0], score + live.tokens[token].ahead
    if score > path.score:
        path.score, path.previous = score, entry.previous
        live.bests[token] = max(live.bests[token], score + future)
    return score + future


@inline
def _prune(
    hmms: Hmms, frame: Frame, pruning: Pruning, live: Tokens, exits: Records, best: float
) -> None:
    """Keep the tokens within the beam and the cap, and record those that can leave their HMM."""
    progress, tokens, paths = live.progress[0], live.tokens, live.paths
    cutoff, crowded_below, room = _cutoff(pruning, live, best)
    progress.beam = min(pruning.beam, best - cutoff + BEAM_SLACK)
    progress.stale += progress.tokens
    if progress.stale > MOST_STALE:
        live.slots[:], progress.stale = 0, 0
    progress.first_fresh, kept = progress.exits, 0
    for index in range(progress.tokens):
        if live.bests[index] <= cutoff or kept == pruning.max_active:
            continue
        if live.bests[index] <= crowded_below:
            if room == 0:
                continue
            room -= 1
        token, old = tokens[kept], tokens[index]
        token.ahead, token.arc, token.hmm, token.target = old.ahead, old.arc, old.hmm, old.target
        for j in range(hmms.length[token.hmm]):
            paths[kept, j].score = paths[index, j].score
            paths[kept, j].previous = paths[index, j].previous
        last = paths[kept, hmms.length[token.hmm] - 1]
        kept += 1
        if not pruning.every_start:
            live.slots[_slot(live, token.arc, token.hmm)] = progress.stale + kept
        if last.score + frame.future[hmms.states[token.hmm, hmms.length[token.hmm] - 1]] > cutoff:
            ended = exits[progress.exits]
            ended.score, ended.previous = last.score - token.ahead, last.previous
            ended.arc, ended.hmm, ended.end = token.arc, token.hmm, progress.time
            ended.node = token.target
            progress.exits += 1
    progress.tokens = kept


@inline
def _cutoff(pruning: Pruning, live: Tokens, best: float) -> tuple[float, float, int]:
    """The lowest score to keep; and the top of the bin that the cap splits, with its room."""
    count, histogram, lowest = live.progress[0].tokens, live.histogram, best
    if count <= pruning.max_active:
        return best - pruning.beam, -np.inf, 0
    for score in live.bests[:count]:
        lowest = min(lowest, score) if score > -np.inf else lowest
    width = (min(pruning.beam, best - lowest) + 1e-3) / BINS
    histogram[:] = 0
    for score in live.bests[:count]:
        place = (best - score) / width
        histogram[int(place) if 0 <= place < BINS else BINS] += 1
    room = pruning.max_active
    for index in range(BINS):
        if histogram[index] > room:
            return best - (index + 1) * width, best - index * width, room
        room -= histogram[index]
    return best - pruning.beam, -np.inf, 0
