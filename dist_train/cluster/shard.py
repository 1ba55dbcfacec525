"""A worker's part of the corpus."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias

from dist_train.common.arrays import Features, grouped
from dist_train.corpus.store import Entry, Part, Spectra
from dist_train.models.transforms import Transform

COPIES = "copies"  # of the training set, at other speeds: trained on, but never scored
TRAINING_SPLITS = ("train", COPIES)
MANY_PARTS = 16  # for each shard


class Example(NamedTuple):
    id: str
    speaker: str
    words: tuple[str, ...]
    entry: Entry


Sets: TypeAlias = Mapping[str, Sequence[Example]]  # by split


class Shard:
    def __init__(self, sets: Sets) -> None:
        self.sets = sets
        self.training = [example for split in TRAINING_SPLITS for example in sets.get(split, ())]
        self.supervision: Mapping[str, Any] = {}  # graphs, lattices or alignments, by utterance id
        self.shared: tuple[object, Any] | None = None  # a search that stages or trials share
        self.transforms: list[tuple[str, dict[Entry, Transform]]] = []  # keyed by what made them
        self.parts: dict[str, Part] = {}  # those that are open

    @property
    def examples(self) -> list[Example]:
        return [example for examples in self.sets.values() for example in examples]

    def features(self, example: Example) -> Features:
        features = self._open_part(example.entry.part).features(example.entry.row)
        for _, transforms in self.transforms:
            features = transforms[example.entry].apply(features)
        return features

    def spectra(self, source: Spectra) -> tuple[Features, list[int]]:
        return self._open_part(source.part).joined(source.rows)

    def _open_part(self, uri: str) -> Part:
        if uri not in self.parts:
            self.parts[uri] = Part(uri)
        return self.parts[uri]


def rows_by_part(sets: Sets) -> dict[str, set[int]]:
    rows: dict[str, set[int]] = defaultdict(set)
    for entry in (example.entry for examples in sets.values() for example in examples):
        rows[entry.part].add(entry.row)
        if entry.spectra:
            rows[entry.spectra.part].update(entry.spectra.rows)
    return rows


def divide(sets: Sets, count: int, whole_speakers: bool) -> list[Sets]:
    """Share out every set so that the shards have nearly equal numbers of frames."""
    shards: list[dict[str, list[Example]]] = [{split: [] for split in sets} for _ in range(count)]
    for split, examples in sets.items():
        # In a large corpus each part goes to one worker, so that no other need open or fetch it.
        whole_parts = len({each.entry.part for each in examples}) >= MANY_PARTS * count
        unit = "speaker" if whole_speakers else "entry.part" if whole_parts else "id"
        groups = grouped(examples, attrgetter(unit))
        loads = [(0, index) for index in range(count)]
        for group in sorted(groups.values(), key=count_frames, reverse=True):
            frames, lightest = loads[0]
            shards[lightest][split] += group
            heapq.heapreplace(loads, (frames + count_frames(group), lightest))
    return list(shards)


def count_frames(examples: Iterable[Example]) -> int:
    return sum(example.entry.frames for example in examples)
