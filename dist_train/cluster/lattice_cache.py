"""What a shard keeps for each utterance, out of memory, so that a shard can be of any size."""

import io
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from dist_train.common.errors import SurroundingsError

KEPT_BYTES = 2**23  # the first items stay unpickled, which spares a small shard all reading


class _Writer(pickle.Pickler):
    numbers: dict[int, int]  # of the shared objects, by their identity

    def persistent_id(self, obj: object) -> int | None:
        return self.numbers.get(id(obj))


class _Reader(pickle.Unpickler):
    shared: Sequence[object]

    def persistent_load(self, number: int) -> object:
        return self.shared[number]


class LatticeCache(Mapping[str, Any]):
    """Graphs or lattices by utterance id, pickled into a temporary file.

    The file has no name and ends with the process, so no other can write what is unpickled.
    The `shared` objects stay in memory, and items only refer to them.
    """

    def __init__(self, items: Iterable[tuple[str, Any]], shared: Sequence[object] = ()) -> None:
        self.shared, self._spans, self.bytes = shared, dict[str, tuple[int, int]](), 0
        self._kept: dict[str, Any] = {}
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (closed by `finalize`)
        weakref.finalize(self, self._file.close)
        numbers = {id(each): number for number, each in enumerate(shared)}
        for key, item in items:
            writer = _Writer(record := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
            writer.numbers = numbers
            writer.dump(item)
            self._spans[key] = self.bytes, record.tell()
            self._append(record.getbuffer())

    def _append(self, data: memoryview) -> None:
        try:
            while data:
                written = self._file.write(data)
                data, self.bytes = data[written:], self.bytes + written
        except OSError as error:
            raise SurroundingsError(
                f"{tempfile.gettempdir()}: cannot hold a worker's lattices: {error.strerror}; "
                "set TMPDIR to a folder with more room"
            ) from None

    def converted(self, convert: Callable[[Any], Any], *shared: object) -> "LatticeCache":
        items = ((key, convert(item)) for key, item in self.items())
        return LatticeCache(items, (*self.shared, *shared))

    def __getitem__(self, key: str) -> Any:
        if key in self._kept:
            return self._kept[key]
        start, size = self._spans[key]
        self._file.seek(start)
        reader = _Reader(io.BytesIO(self._file.read(size)))
        reader.shared = self.shared
        item = reader.load()
        if start + size <= KEPT_BYTES:
            self._kept[key] = item
        return item

    def __contains__(self, key: object) -> bool:
        return key in self._spans

    def __iter__(self) -> Iterator[str]:
        return iter(self._spans)

    def __len__(self) -> int:
        return len(self._spans)
