"""A worker's part of the corpus."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from dist_train.common.arrays import Features
from dist_train.corpus.store import Entry, Part, Spectra
from dist_train.frontend.stacking import Stacking
from dist_train.models.transforms import Transform

COPIES = "copies"  # of the training set, at other speeds: trained on, but never scored
TRAINING_SPLITS = ("train", COPIES)
RESIDENT_BYTES = 2**25  # of mapped features, after which a shard lets their pages go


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
        self.stacking = Stacking()  # tells to what they apply
        self.parts: dict[str, Part] = {}  # those that are open
        self._bytes_read = 0  # since their pages were last released

    @property
    def examples(self) -> list[Example]:
        return [example for examples in self.sets.values() for example in examples]

    def features(self, example: Example) -> Features:
        """What the model takes."""
        stored, stepped = self._read(example)
        return self.stacking.with_stepped(stored, stepped)

    def stepped(self, example: Example) -> Features:
        """What a further step takes, which for a network is a part of the features."""
        return self._read(example)[1]

    def _read(self, example: Example) -> tuple[Features, Features]:
        stored = self._open_part(example.entry.part).features(example.entry.row)
        self._count(stored)
        features = self.stacking.for_steps(stored)
        for _, transforms in self.transforms:
            features = transforms[example.entry].apply(features)
        return stored, features

    def spectra(self, source: Spectra) -> tuple[Features, list[int]]:
        spectra, lengths = self._open_part(source.part).joined(source.rows)
        self._count(spectra)
        return spectra, lengths

    def _count(self, mapped: Features) -> None:
        """Keep the resident memory from growing with the shard.

        The parts stay mapped, so one that is fetched is fetched once, and pruning cannot take it.
        """
        if self._bytes_read >= RESIDENT_BYTES:
            self._bytes_read = 0
            for part in self.parts.values():
                part.release_pages()
        self._bytes_read += mapped.nbytes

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


def count_frames(examples: Iterable[Example]) -> int:
    return sum(example.entry.frames for example in examples)
