"""A worker's part of the corpus."""

import heapq
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

from dist_train.common.arrays import Features
from dist_train.corpus.store import Entry, Part


class Example(NamedTuple):
    id: str
    words: tuple[str, ...]
    entry: Entry


Sets: TypeAlias = Mapping[str, Sequence[Example]]  # by role: train, dev, test


class Shard:
    def __init__(self, sets: Sets) -> None:
        self.sets = sets
        self.supervision: dict[str, Any] = {}  # graphs or lattices, by utterance id
        self._open_part = cache(Part)

    def features(self, example: Example) -> Features:
        return self._open_part(example.entry.part).features(example.entry.row)


def divide(sets: Sets, count: int) -> list[Sets]:
    """Share out every set so that the shards have nearly equal numbers of frames."""
    shards: list[dict[str, list[Example]]] = [{role: [] for role in sets} for _ in range(count)]
    for role, examples in sets.items():
        loads = [(0, index) for index in range(count)]
        for example in sorted(examples, key=lambda example: -example.entry.frames):
            frames, lightest = loads[0]
            shards[lightest][role].append(example)
            heapq.heapreplace(loads, (frames + example.entry.frames, lightest))
    return list(shards)
