"""The searches for competitors, stored with a run so that none is made twice."""

import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from dist_train.common.arrays import Ints, offsets
from dist_train.common.errors import NewerFormatError, UserError
from dist_train.common.storage import check_version, fingerprint, reading, replacing

VERSION = 1
UTTERANCES_PER_FILE = 32  # what a crash can lose


class LatticeStore:
    """A folder of Arrow files for each search, to which any number of workers add their own.

    `inputs` names all that the searches depend on, beside their own settings and utterances.
    Several threads may recall at once.
    """

    def __init__(self, root: Path, inputs: object) -> None:
        self._root, self._inputs = root, inputs
        self._searches: dict[str, _Search] = {}
        self._lock = threading.Lock()

    def recall(
        self, utterance: str, name: str, make: Callable[[], Sequence[Ints]]
    ) -> Sequence[Ints]:
        with self._lock:
            if name not in self._searches:
                key = fingerprint({"inputs": self._inputs, "search": name})
                self._searches[name] = _Search(self._root / key)
        return self._searches[name].recall(utterance, make)

    def flush(self) -> None:
        for search in self._searches.values():
            search.flush()


class _Search:
    def __init__(self, folder: Path) -> None:
        self._folder, self._unwritten = folder, dict[str, Sequence[Ints]]()
        self._stored: dict[str, tuple[Path, int]] = {}  # a file, and a batch in it
        self._lock = threading.Lock()
        for path in sorted(folder.glob("[!.]*.arrow")):
            try:
                self._stored |= {key: (path, row) for row, key in enumerate(_utterances(path))}
            except NewerFormatError:
                raise
            except UserError:  # a damaged file only costs its searches again
                continue

    def recall(self, utterance: str, make: Callable[[], Sequence[Ints]]) -> Sequence[Ints]:
        if utterance in self._stored:
            with suppress(UserError):
                return _read(*self._stored[utterance])
        found = make()
        with self._lock:
            self._unwritten[utterance] = found
            if len(self._unwritten) == UTTERANCES_PER_FILE:
                self.flush()
        return found

    def flush(self) -> None:
        if not self._unwritten:
            return
        metadata = {"version": str(VERSION), "utterances": "\n".join(self._unwritten)}
        schema = pa.schema([("column", pa.list_(pa.int32()))], metadata)
        options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
        with (
            replacing(self._folder / f"{uuid.uuid4().hex}.arrow") as scratch,
            pa.ipc.new_file(str(scratch), schema, options=options) as writer,
        ):
            for columns in self._unwritten.values():
                first = offsets([len(each) for each in columns]).astype(np.int32)
                rows = pa.ListArray.from_arrays(first, np.concatenate(columns).astype(np.int32))
                writer.write_batch(pa.record_batch([rows], schema))
        self._unwritten = {}


def _utterances(path: Path) -> list[str]:
    with reading(path), pa.OSFile(str(path)) as file:
        metadata = pa.ipc.open_file(file).schema.metadata
        check_version(path, int(metadata[b"version"]), VERSION)
        return list(metadata[b"utterances"].decode().split("\n"))


def _read(path: Path, batch: int) -> list[Ints]:
    with reading(path), pa.OSFile(str(path)) as file:
        rows = pa.ipc.open_file(file).get_batch(batch).column(0)
        return np.split(rows.values.to_numpy().astype(np.int64), rows.offsets.to_numpy()[1:-1])
