"""A worker's part of the corpus."""

import heapq
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

from dist_train.common.arrays import Features
from dist_train.corpus.store import Entry, Part, Spectra
from dist_train.models.transforms import Transform

COPIES = "copies"  # of the training set, at other speeds: trained on, but never scored
TRAINING_ROLES = ("train", COPIES)


class Example(NamedTuple):
    id: str
    speaker: str
    words: tuple[str, ...]
    entry: Entry


Sets: TypeAlias = Mapping[str, Sequence[Example]]  # by role


class Shard:
    def __init__(self, sets: Sets) -> None:
        self.sets = sets
        self.training = [example for role in TRAINING_ROLES for example in sets.get(role, ())]
        self.supervision: dict[str, Any] = {}  # graphs, lattices or alignments, by utterance id
        self.shared: tuple[object, Any] | None = None  # a search that several detectors start from
        self.transforms: list[tuple[str, dict[Entry, Transform]]] = []  # keyed by what made them
        self._open_part = cache(Part)

    def features(self, example: Example) -> Features:
        features = self._open_part(example.entry.part).features(example.entry.row)
        for _, transforms in self.transforms:
            features = transforms[example.entry].apply(features)
        return features

    def spectra(self, source: Spectra) -> tuple[Features, list[int]]:
        return self._open_part(source.part).joined(source.rows)


def divide(sets: Sets, count: int, whole_speakers: bool) -> list[Sets]:
    """Share out every set so that the shards have nearly equal numbers of frames."""
    shards: list[dict[str, list[Example]]] = [{role: [] for role in sets} for _ in range(count)]
    for role, examples in sets.items():
        groups = defaultdict(list)
        for example in examples:
            groups[example.speaker if whole_speakers else example.id].append(example)
        loads = [(0, index) for index in range(count)]
        for group in sorted(groups.values(), key=_frames, reverse=True):
            frames, lightest = loads[0]
            shards[lightest][role] += group
            heapq.heapreplace(loads, (frames + _frames(group), lightest))
    return list(shards)


def _frames(examples: Sequence[Example]) -> int:
    return sum(example.entry.frames for example in examples)
