"""Passes over fixed alignments, from which transforms and tying trees are estimated."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csc_array

from dist_train.cluster.lattice_cache import LatticeCache
from dist_train.cluster.meter import counted, expect
from dist_train.cluster.pool import Change, Pool
from dist_train.cluster.shard import Shard
from dist_train.common.arrays import Features, Floats, Int32s, Ints
from dist_train.common.errors import UserError
from dist_train.common.exact_sums import CARRY_UNIT, ExactSum, on_grid, peak
from dist_train.common.threads import on_all_cores
from dist_train.decoding.alignment import Aligner
from dist_train.graphs.alignments import timed_phones
from dist_train.graphs.phone_string import PhoneString
from dist_train.training.features import Item, read_features

Kept = TypeVar("Kept")
# From an utterance and its alignment: a class for each frame, and a row to add to that class.
Terms = Callable[[Features, PhoneString], tuple[Ints, Floats]]
ClassSums = tuple[Ints, Floats]

UTTERANCES_AT_ONCE = 32  # whose own sums wait to be merged, which bounds the memory


class _ExactClassSums(NamedTuple):
    """Sums in the two parts of an `ExactSum`. Few classes are frequent enough for a high one."""

    low: ClassSums
    high: ClassSums


def align_training(pool: Pool, aligner: Aligner) -> None:
    """Have the shards align their training data and keep it. Training lists what has no path."""
    align = partial(_align_training, aligner=aligner)
    if not any(pool.each(align, Change.SUPERVISION, label="aligning")):
        raise UserError("no training utterance can be aligned with its transcript")


def _align_training(shard: Shard, aligner: Aligner) -> bool:
    items = (Item(each, shard.features(each)) for each in counted(shard.training))
    aligned = on_all_cores(partial(_aligned, aligner), items)
    shard.supervision = LatticeCache((key, string) for key, string in aligned if string)
    return bool(shard.supervision)


def _aligned(aligner: Aligner, item: Item) -> tuple[str, PhoneString | None]:
    return item.example.id, aligner.align(item.features, item.example.words)


def held_alignments(pool: Pool) -> dict[str, Int32s]:
    """Collect the `timed_phones` of the alignments that the shards hold, by utterance id."""
    return pool.total(_held_alignments, operator.or_)


def _held_alignments(shard: Shard) -> dict[str, Int32s]:
    return {key: timed_phones(string) for key, string in shard.supervision.items()}


def aligned_sets(
    pool: Pool, aligner: Aligner, keep: Callable[[PhoneString], Kept]
) -> dict[tuple[str, str], Kept]:
    """Collect what `keep` takes from each utterance that can be aligned, by split and id."""

    def on_shard(shard: Shard) -> dict[tuple[str, str], Kept]:
        expect(shard.examples)
        align = partial(_aligned, aligner)
        return {
            (split, key): keep(string)
            for split, examples in shard.sets.items()
            for key, string in on_all_cores(align, read_features(shard, examples, aligner.filters))
            if string
        }

    return pool.total(on_shard, operator.or_, label="aligning")


def class_sums(pool: Pool, terms: Terms) -> ClassSums:
    """The classes that occur in the aligned data, in order, and the sum of each one's rows."""
    sums = pool.total(partial(_class_sums, terms=terms), _both, label="summing alignments")
    assert sums, "`align_training` refuses data that has no alignment"
    return _merged(sums)


def _both(one: _ExactClassSums | None, other: _ExactClassSums | None) -> _ExactClassSums | None:
    if one and other:
        return _carried([one.low, other.low], [one.high, other.high])
    return one or other


def _class_sums(shard: Shard, terms: Terms) -> _ExactClassSums | None:
    lows: list[ClassSums] = []
    highs: list[ClassSums] = []
    waiting = 0.0  # the most that merging can add to one sum
    for features, string in _alignments(shard):
        classes, rows = terms(features, string)
        present, index = np.unique(classes, return_inverse=True)
        sums = csc_array((np.ones(len(index)), index, np.arange(len(index) + 1))) @ rows
        lows.append((present, on_grid(sums, float(np.finfo(features.dtype).eps))))
        waiting += peak(sums)
        if len(lows) > UTTERANCES_AT_ONCE or waiting >= CARRY_UNIT:
            low, high = _carried(lows, highs)
            lows, highs, waiting = [low], [high], 0.0
    return _carried(lows, highs) if lows else None


def _carried(lows: list[ClassSums], highs: list[ClassSums]) -> _ExactClassSums:
    classes, totals = _merged(lows)
    large = np.maximum(totals.max(axis=1), -totals.min(axis=1)) >= CARRY_UNIT
    high = on_grid(totals[large], CARRY_UNIT)
    totals[large] -= high
    return _ExactClassSums((classes, totals), _merged([*highs, (classes[large], high)]))


def total_scatter(pool: Pool, terms: Terms) -> Floats:
    """Sum row·rowᵀ over the aligned data."""
    return pool.total(partial(_total_scatter, terms=terms), label="summing the scatter").value


def _total_scatter(shard: Shard, terms: Terms) -> ExactSum:
    total = ExactSum()
    for features, string in _alignments(shard):
        _, rows = terms(features, string)
        total += on_grid(rows.T @ rows, float(np.finfo(features.dtype).eps))
    return total


def _alignments(shard: Shard) -> Iterator[tuple[Features, PhoneString]]:
    for example in counted(shard.training):
        if example.id in shard.supervision:
            yield shard.features(example), shard.supervision[example.id]


def _merged(parts: Sequence[ClassSums]) -> ClassSums:
    classes = np.unique(np.concatenate([present for present, _ in parts]))
    totals = np.zeros((len(classes), parts[0][1].shape[1]))
    for present, sums in parts:
        totals[np.searchsorted(classes, present)] += sums
    return classes, totals
