"""Dividing a corpus among the workers: evenly, and so that each needs few parts of the store."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from operator import attrgetter, itemgetter

import numpy as np

from dist_train.cluster.shard import TRAINING_SPLITS, Example, Sets, count_frames
from dist_train.common.arrays import Ints, grouped

FEW_PARTS = 32  # every worker may open all of a set that has no more
TOLERANCE = 0.002  # of the mean load; evening out further would only scatter the parts


def divide(sets: Sets, count: int, whole_speakers: bool) -> list[Sets]:
    """Share out every set so that the shards have nearly equal numbers of frames."""
    shards: list[dict[str, list[Example]]] = [{} for _ in range(count)]
    loads = {trains: np.zeros(count, np.int64) for trains in (True, False)}
    for split, examples in sets.items():
        # Some passes take two sets at once, so a light share of one gets a heavy one of the other.
        load, shares = loads[split in TRAINING_SPLITS], _shares(examples, count, whole_speakers)
        shares.sort(key=count_frames, reverse=True)
        for worker, share in zip(np.argsort(load, kind="stable"), shares, strict=True):
            shards[worker][split] = share
            load[worker] += count_frames(share)
    return list(shards)


def in_turns(examples: Iterable[Example]) -> list[Example]:
    """An order whose every beginning is a fair sample: speakers take turns, each by hashed id."""
    given, turns = Counter[str](), []
    for example in sorted(examples, key=lambda each: hashlib.sha256(each.id.encode()).digest()):
        turns.append((given[example.speaker], example))
        given[example.speaker] += 1
    return [example for _, example in sorted(turns, key=itemgetter(0))]


def _shares(examples: Sequence[Example], count: int, whole_speakers: bool) -> list[list[Example]]:
    parts = grouped(examples, attrgetter("entry.part"))
    stored = [each for own in parts.values() for each in sorted(own, key=attrgetter("entry.row"))]
    unit_of = attrgetter("speaker" if whole_speakers else "id")
    units = list((by_name := grouped(stored, unit_of)).values())
    sizes = np.array([count_frames(unit) for unit in units], np.int64)
    if len(parts) <= FEW_PARTS:  # this also evens out hard speakers, and a sample of the set
        owner, loads = dict[str, int](), np.zeros(count, np.int64)
        for name in dict.fromkeys(map(unit_of, in_turns(examples))):
            owner[name] = int(loads.argmin())
            loads[owner[name]] += count_frames(by_name[name])
        owners = np.array([owner[name] for name in by_name], np.int64)
    else:  # a stretch of the store each
        owners = (np.cumsum(sizes) - sizes // 2) * count // (sizes.sum() + 1)
    shares = _evened(sizes, [np.flatnonzero(owners == worker) for worker in range(count)])
    return [[each for unit in np.sort(share) for each in units[unit]] for share in shares]


def _evened(sizes: Ints, shares: list[Ints]) -> list[Ints]:
    """Move or swap units from the heaviest share to lighter ones, for as long as that helps."""
    loads = np.array([sizes[share].sum() for share in shares])
    while loads[heavy := loads.argmax()] > (1 + TOLERANCE) * loads.mean():
        for light in np.argsort(loads, kind="stable"):
            gap = loads[heavy] - loads[light]
            given, taken, shift = _exchange(sizes[shares[heavy]], sizes[shares[light]], gap / 2)
            if 0 < shift < gap:
                break
        else:
            break
        down, up = shares[heavy][given], shares[light][taken]
        shares[heavy] = np.append(np.delete(shares[heavy], given), up)
        shares[light] = np.append(np.delete(shares[light], taken), down)
        loads[[heavy, light]] += -shift, shift
    return shares


def _exchange(offered: Ints, returned: Ints, wanted: float) -> tuple[slice, slice, int]:
    """One size to give and at most one to take back, whose difference is nearest to `wanted`."""
    returned = np.append(returned, 0)  # for taking nothing back
    order = np.argsort(returned, kind="stable")
    above = np.searchsorted(returned[order], offered - wanted)
    nearest = order[np.clip([above - 1, above], 0, len(order) - 1)]
    shifts = offered - returned[nearest]
    side, given = np.unravel_index(np.abs(shifts - wanted).argmin(), shifts.shape)
    taken = nearest[side, given]
    return slice(given, given + 1), slice(taken, taken + 1), int(shifts[side, given])
