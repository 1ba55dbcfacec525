"""Array types, and helpers for groups of items and for ragged arrays.

A ragged array is flat, with offsets beside it: group i owns items first[i] to first[i + 1].
"""

import ctypes
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Int32s: TypeAlias = NDArray[np.int32]
Records: TypeAlias = Any  # a structured array, whose fields a kernel reads as attributes
Features: TypeAlias = NDArray[np.floating[Any]]  # [frames, dimensions]; float32 when stored
Real = TypeVar("Real", bound=np.floating)
Item = TypeVar("Item")
Key = TypeVar("Key")

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # the parameters of `mallopt`


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The items of each key. Keys and items are in the order in which they come."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def offsets(sizes: ArrayLike) -> Ints:
    first = np.zeros(np.size(sizes) + 1, np.int64)
    first[1:] = np.asarray(sizes).cumsum()
    return first


def owners(first: Ints) -> Ints:
    """The group of each item."""
    return np.repeat(np.arange(len(first) - 1), np.diff(first))


def members(first: Ints, groups: Ints) -> Ints:
    """The items of the given groups, one group after another."""
    return ranges(first[groups], first[groups + 1])


def ranges(starts: Ints, stops: Ints) -> Ints:
    """The numbers from each start to before its stop, one range after another."""
    sizes = stops - starts
    return np.repeat(stops - np.cumsum(sizes), sizes) + np.arange(sizes.sum())


def group_totals(values: Floats, first: Ints) -> Floats:
    """For each item, the sum over its group. No group may be empty."""
    return np.repeat(np.add.reduceat(values, first[:-1]), np.diff(first))


def row_ranks(rows: Ints) -> Ints:
    """Each row's place among the distinct rows, in their order. `np.unique` is far slower at it."""
    order, ranks = np.lexsort(rows.T[::-1]), np.empty(len(rows), np.int64)
    ranks[order] = np.cumsum(np.diff(rows[order], axis=0, prepend=rows[order[:1]]).any(axis=1))
    return ranks


@cache
def reuse_freed_memory() -> None:
    """Have glibc keep an utterance's freed arrays for the next one's.

    Else they come fresh from the system each time, at a page fault for every 4 KiB.
    """
    with suppress(AttributeError, OSError, TypeError):  # another C library
        allocator = ctypes.CDLL(None)
        allocator.mallopt(MMAP_THRESHOLD, 48 * 2**20)
        allocator.mallopt(TRIM_THRESHOLD, 192 * 2**20)
