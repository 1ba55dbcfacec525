"""The alignments of a training set in a network's frames and states, and their file."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dist_train.common import storage
from dist_train.common.arrays import Int32s, Ints, offsets, owners
from dist_train.graphs.graph import NONE, NoPathError
from dist_train.graphs.phone_string import PhoneString, contexts_of
from dist_train.models.topology import ENDS_WORD, Topology, hmms_of, topology_arrays, topology_from

VERSION = 1


def timed_phones(string: PhoneString) -> Int32s:
    """Rows of each phone's place in its word, the phone, and its end."""
    columns = string.contexts.place, string.contexts.phone, string.boundaries[1:]
    return np.column_stack(columns).astype(np.int32)


@dataclass(frozen=True)
class Alignments:
    topology: Topology  # the network's
    subsampling: int
    ids: list[str]
    first: Ints  # [utterances + 1] offsets into `phones`
    phones: Int32s  # as `timed_phones` gives them, in the frames of the model that aligned

    @classmethod
    def of(cls, topology: Topology, subsampling: int, by_id: Mapping[str, Int32s]) -> "Alignments":
        ids = sorted(by_id)
        phones = [by_id[key] for key in ids]
        return cls(topology, subsampling, ids, offsets([*map(len, phones)]), np.concatenate(phones))

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {key: row for row, key in enumerate(self.ids)}

    def string(self, key: str, frames: int) -> PhoneString:
        """An utterance's phones in so many frames. A phone's states share its frames evenly."""
        if (row := self._rows.get(key)) is None:
            raise NoPathError("the model that the network learns from found no path")
        topology, silence = self.topology, self.topology.silence
        place, phone, ends = self.phones[self.first[row] : self.first[row + 1]].astype(np.int64).T
        contexts = contexts_of(phone, place & ENDS_WORD > 0, silence)
        hmm = hmms_of(topology, contexts)
        least = offsets(links := np.diff(topology.first)[hmm])
        if least[-1] > frames:
            raise NoPathError(f"no path fits its {frames} frames after subsampling")
        # Each state needs a frame, so the frames to spare before each boundary never fall.
        spare = np.append(0, np.rint(ends / self.subsampling).astype(np.int64)) - least
        spare[-1] = frames
        edges = least + np.minimum(np.maximum.accumulate(spare), frames - least[-1])
        owner = owners(edges)
        link = (np.arange(frames) - edges[owner]) * links[owner] // np.diff(edges)[owner]
        states = topology.states[topology.first[hmm][owner] + link]
        return PhoneString(contexts, np.full(len(phone), NONE), edges, states)

    def save(self, path: Path) -> None:
        header = {"subsampling": self.subsampling, "ids": self.ids}
        own: storage.Arrays = {"first": self.first, "phones": self.phones}
        storage.write_arrays(path, VERSION, header, topology_arrays(self.topology) | own)

    @classmethod
    def load(cls, path: Path) -> "Alignments":
        header, arrays = storage.read_arrays(path, VERSION)
        with storage.reading(path):
            own = header["subsampling"], header["ids"], arrays["first"], arrays["phones"]
            return cls(topology_from(arrays), *own)
