"""What the decoders share: the bytes that they read, the samples that they give, their error."""

import os
from typing import IO, TypeAlias

import numpy as np
from numpy.typing import NDArray

PIECE = 2**20  # bytes that are read at a time

Samples: TypeAlias = NDArray[np.float32]  # [samples, channels]; full scale is ±1


class FormatError(Exception):
    """Some bytes cannot be decoded. The message is the cause."""


class Window:
    """A stretch of an open file, as a file of its own, in which some bytes can be overlaid.

    It has no name, so a decoder goes by the content alone, and finds no neighbouring file.
    """

    def __init__(self, file: IO[bytes], span: range | None = None) -> None:
        span = range(file.seek(0, os.SEEK_END)) if span is None else span
        self._file, self._start, self._position = file, span.start, 0
        self.size = len(span)
        self.overlays: dict[int, bytes] = {}  # by their positions

    def at(self, position: int, size: int) -> bytes:
        if (size := min(size, self.size - position)) <= 0:
            return b""
        self._file.seek(self._start + position)
        data = self._file.read(size)
        for start, overlay in self.overlays.items():
            if -len(overlay) < (offset := start - position) < len(data):
                before = data[: max(offset, 0)] + overlay[max(-offset, 0) :]
                data = (before + data[len(before) :])[: len(data)]
        return data

    def has(self, marker: bytes, start: int) -> bool:
        """Whether the marker occurs anywhere from `start` on."""
        places = range(start, self.size, PIECE)
        return any(marker in self.at(place, PIECE + len(marker)) for place in places)

    def read(self, size: int) -> bytes:
        data = self.at(self._position, size)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move, and never raise: a C library calls this, with whatever a damaged header says."""
        position = offset + (0, self._position, self.size)[whence]
        self._position = min(max(position, 0), 2**62)
        return self._position

    def tell(self) -> int:
        return self._position
