"""Kaldi's archives: of feature matrices (text, binary and compressed), and of audio files.

The Python libraries for them also unpickle objects and run commands that a file names.
"""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dist_train.common.arrays import Features
from dist_train.common.errors import UserError

LOCATION = re.compile(r"(.+?)(?::(\d{1,18}))?(?:\[(?:(\d+):(\d+)|:?)(?:,(?:(\d+):(\d+)|:?))?\])?")
PLAIN = {b"FM": "<f4", b"DM": "<f8"}
SCALED = {b"CM2": "<u2", b"CM3": "u1"}
QUARTILE_CODES = (0, 64, 192, 255)
LONGEST_KEY, LONGEST_LINE = 4096, 2**20  # bytes
ROWS_PAST_END = 3  # that a range may reach, as in Kaldi
OPEN_SIZES = 0x7FFF0000  # from here up, a WAV's size is what a pipe writes for "unknown"
NOT_AUDIO = {
    b"\0B": "a matrix, not audio; list features in feats.scp",
    b"NPY": "a NumPy array; write the archive as wav.ark or flac.ark",
    b"PKL": "a pickle, which is never loaded; write the archive as wav.ark or flac.ark",
}


class Slot(NamedTuple):
    """Where a matrix starts in its archive, and the part of it that is meant."""

    offset: int = 0
    rows: tuple[int, int] | None = None  # the first and the last
    columns: tuple[int, int] | None = None


def parse_location(text: str) -> tuple[str, Slot]:
    """Split a feats.scp entry such as `feats.ark:17[0:99]`, or raise ValueError with the cause."""
    if text.endswith("|") or not (found := LOCATION.fullmatch(text)):
        raise ValueError("expected ARCHIVE:OFFSET; write piped features out with copy-feats")
    name, offset, *ends = found.groups()
    rows, columns = ((int(a), int(b)) if a else None for a, b in (ends[:2], ends[2:]))
    return name, Slot(int(offset or 0), rows, columns)


def read_matrix(archive: Path, slot: Slot) -> Features:
    with _opened(archive) as file:
        file.seek(slot.offset)
        matrix = _matrix(file)
        (top, bottom), (left, right) = (
            ends or (0, size - 1) for ends, size in zip(slot[1:], matrix.shape, strict=True)
        )
        fits = top <= bottom < len(matrix) + ROWS_PAST_END and left <= right < matrix.shape[1]
        if (slot.rows or slot.columns) and not fits:
            raise ValueError(f"the range is not inside the matrix of shape {matrix.shape}")
        return np.ascontiguousarray(matrix[top : bottom + 1, left : right + 1])


def list_matrices(archive: Path) -> Iterator[tuple[str, Slot]]:
    """Each matrix's id and slot, found by scanning an archive that has no feats.scp."""
    with _opened(archive) as file:
        while key := _token(file):
            yield key.decode(), Slot(file.tell())
            _matrix(file)


def audio_span(archive: Path, offset: int) -> range:
    """The bytes of the audio file at an offset: Kaldi's WAV, or any format as kaldiio wraps it."""
    with _opened(archive) as file:
        end = file.seek(0, os.SEEK_END)
        file.seek(min(offset, end))
        head = file.read(16)
    place = f"{archive}:{offset}"
    if head.startswith(b"RIFF"):
        if not 36 <= (size := int.from_bytes(head[4:8], "little")) < OPEN_SIZES:
            raise UserError(f"{place}: is a WAV that states no length, so its end is unknown")
        return range(offset, min(offset + 8 + size, end))
    if found := re.match(rb"AUDIO([\1-\10])", head):  # then the size, in so many bytes
        start = found.end() + found[1][0]
        size = int.from_bytes(head[found.end() : start], "little")
        return range(offset + start, min(offset + start + size, end))
    if not head:
        raise UserError(f"{place}: is past the end of the archive, which has {end} bytes")
    kinds = (kind for start, kind in NOT_AUDIO.items() if head.startswith(start))
    other = "not the start of a WAV or of kaldiio's audio; was the archive written again?"
    raise UserError(f"{place}: is {next(kinds, other)}")


@contextmanager
def _opened(archive: Path) -> Iterator[IO[bytes]]:
    try:
        with archive.open("rb") as file, np.errstate(all="ignore"):  # the caller checks the values
            try:
                yield file
            except ValueError as error:
                place = f"{archive}: before byte {file.tell()}"
                raise UserError(f"{place}: is not a Kaldi matrix: {error}") from None
    except OSError as error:
        raise UserError(f"{archive}: cannot be read: {error.strerror}") from None


def _token(file: IO[bytes]) -> bytes:
    start, ahead = file.tell(), file.read(LONGEST_KEY)
    if not (found := re.match(rb"\s*(\S+)[ \t]|\s*$", ahead)):
        raise ValueError("expected a name and a space")
    file.seek(start + found.end())
    return found[1] or b""


def _matrix(file: IO[bytes]) -> Features:
    start = file.tell()
    if file.read(2) != b"\0B":
        file.seek(start)
        return _from_text(file)
    if (kind := _token(file)) in PLAIN:
        _, rows, _, columns = struct.unpack("<bibi", _values(file, "u1", 1, 10).tobytes())
        return _values(file, PLAIN[kind], rows, columns).astype(np.float32)
    if kind not in (b"CM", *SCALED):
        raise ValueError(f"it holds the type {kind[:8]!r}")
    lowest, spread, rows, columns = struct.unpack("<ffii", _values(file, "u1", 1, 16).tobytes())
    if kind in SCALED:
        codes = _values(file, SCALED[kind], rows, columns)
        return (lowest + spread / np.iinfo(SCALED[kind]).max * codes).astype(np.float32)
    # Each column has its quartiles, and between them a byte runs in a straight line.
    quartiles = lowest + spread / 65535 * _values(file, "<u2", columns, 4)
    shares = [np.interp(np.arange(256), QUARTILE_CODES, one) for one in np.eye(4)]
    by_code, codes = quartiles @ np.array(shares), _values(file, "u1", columns, rows)
    return np.take_along_axis(by_code, codes.astype(np.intp), axis=1).T.astype(np.float32)


def _values(file: IO[bytes], kind: DTypeLike, rows: int, columns: int) -> Features:
    size = rows * columns * np.dtype(kind).itemsize
    if min(rows, columns) < 0 or file.tell() + size > os.fstat(file.fileno()).st_size:
        raise ValueError("the file ends too soon")
    return np.frombuffer(file.read(size), kind).reshape((rows, columns) if size else (0, 0))


def _from_text(file: IO[bytes]) -> Features:
    before, bracket, line = file.readline(LONGEST_LINE).partition(b"[")
    if before.strip() or not bracket:
        raise ValueError("expected '[' or binary data")
    lines = [line]
    while b"]" not in lines[-1]:
        lines.append(file.readline(LONGEST_LINE))
        if not lines[-1]:
            raise ValueError("the file ends too soon")
    rows = [fields for line in lines if (fields := line.partition(b"]")[0].split())]
    if len({len(row) for row in rows}) > 1:
        raise ValueError("its rows differ in length")
    shape = (len(rows), -1) if rows else (0, 0)
    return np.array([list(map(float, row)) for row in rows], np.float32).reshape(shape)
