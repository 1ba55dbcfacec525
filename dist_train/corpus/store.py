"""The feature store: a folder of Arrow IPC files, each named by a hash of what made it.

A file is a *part*, with one row per utterance. Parts are memory-mapped and never copied.
"""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from dist_train.common import uris
from dist_train.common.arrays import Features, offsets
from dist_train.common.settings import Settings
from dist_train.common.storage import check_version, reading

VERSION = 1
COLUMNS = ["id", "features", "source_rate", "problem"]  # and perhaps "frames" and "warning"


class Row(NamedTuple):
    id: str
    features: Features  # no frames, if there is a problem
    source_rate: int  # of the audio before resampling; 0 if it could not be read
    problem: str | None  # why the audio is unusable
    warning: str | None = None  # what is suspicious about usable audio


class Spectra(NamedTuple):
    """Where the power spectra of utterances that are normalised together lie."""

    part: str  # its rows are in the order of the features' part
    rows: range
    settings: Settings  # of the front end


class Entry(NamedTuple):
    """Where an utterance's features lie, and what is known of them without loading them."""

    part: str  # a path or a URI
    row: int
    frames: int
    source_rate: int
    problem: str | None
    spectra: Spectra | None = None  # only for a job that learns filters
    warning: str | None = None
    further: tuple["Entry", ...] = ()  # under the front ends of the job's networks


def write_part(uri: str, rows: Sequence[Row], dimensions: int) -> None:
    with uris.writing(uri) as file:
        _write(file, rows, dimensions)


def _write(file: pa.NativeFile, rows: Sequence[Row], dimensions: int) -> None:
    values = np.concatenate([row.features for row in rows], dtype=np.float32).ravel()
    frames = pa.FixedSizeListArray.from_arrays(pa.array(values), dimensions)
    first = offsets([len(row.features) for row in rows])
    columns = {
        "id": pa.array([row.id for row in rows], pa.string()),
        "features": pa.LargeListArray.from_arrays(first, frames),
        "source_rate": pa.array([row.source_rate for row in rows], pa.int32()),
        "problem": pa.array([row.problem for row in rows], pa.string()),
        "frames": pa.array(np.diff(first)),  # so that the entries can be read without the features
        "warning": pa.array([row.warning for row in rows], pa.string()),
    }
    table = pa.table(columns, metadata={"version": str(VERSION)})
    with pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def read_entries(uri: str) -> dict[str, Entry]:
    """A part's entries by utterance id. Its features are neither read nor fetched."""
    with reading(uri), uris.opened(uri) as file:
        names = _checked(uri, file).schema.names
        if "frames" not in names:  # the first release did not write them
            return Part(uri).entries()
        small = [index for index, name in enumerate(names) if name != "features"]
        options = pa.ipc.IpcReadOptions(included_fields=small, use_threads=False)
        rows = pa.ipc.open_file(file, options=options).get_batch(0).to_pylist()
        return _entries(uri, rows, [row["frames"] for row in rows])


def _entries(uri: str, rows: list[dict[str, Any]], frames: Sequence[int]) -> dict[str, Entry]:
    return {
        row["id"]: Entry(
            uri,
            index,
            frames[index],
            row["source_rate"],
            row["problem"],
            warning=row.get("warning"),
        )
        for index, row in enumerate(rows)
    }


def _checked(uri: str, source: pa.Buffer | pa.NativeFile) -> pa.RecordBatchFileReader:
    reader = pa.ipc.open_file(source)
    check_version(uri, int(reader.schema.metadata[b"version"]), VERSION)
    return reader


class Part:
    def __init__(self, uri: str, excerpt: bytes | None = None) -> None:
        """Map the part at `uri`, or else the `excerpt` of it that another node has made."""
        self._uri = uri
        with reading(uri):
            self._mapping = uris.mapped(uri) if excerpt is None else uris.spilled(excerpt)
            self._columns = _checked(uri, self._mapping).get_batch(0)
            features = self._columns["features"]
            self._first = np.asarray(features.offsets.to_pylist())
            values = np.from_dlpack(features.values.values)  # to_numpy would import pandas
            self._frames = cast(Features, values.reshape(-1, features.type.value_type.list_size))

    def features(self, row: int) -> Features:
        return self._frames[self._first[row] : self._first[row + 1]]

    def joined(self, rows: range) -> tuple[Features, list[int]]:
        """The frames of neighbouring rows as one array, and the length of each row."""
        first = self._first[rows.start : rows.stop + 1]
        return self._frames[first[0] : first[-1]], np.diff(first).tolist()

    def release_pages(self) -> None:
        """Take what has been read out of this process's memory. It can be read again."""
        uris.release_pages(self._mapping)

    def excerpt(self, kept: Container[int]) -> bytes:
        """The bytes of a copy of the part in which only the `kept` rows have their frames."""
        rows = [
            Row(key, self.features(entry.row)[: None if entry.row in kept else 0], 0, None)
            for key, entry in self.entries().items()
        ]
        _write(stream := pa.BufferOutputStream(), rows, self._frames.shape[1])
        return bytes(stream.getvalue())

    def entries(self) -> dict[str, Entry]:
        rows = self._columns.drop_columns("features").to_pylist()
        return _entries(self._uri, rows, np.diff(self._first).tolist())
