"""Decoded recordings in nameless temporary files, so that a segment costs only its own samples."""

import os
import tempfile
import weakref
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from dist_train.common.errors import SurroundingsError
from dist_train.corpus.audio_formats.window import Samples

# What a process keeps. The latest recording stays, however large it is.
MOST_BYTES, MOST_FILES = 2 * 2**30, 64
SAMPLE_BYTES = np.dtype(np.float32).itemsize


class Spill:
    def __init__(self, blocks: Iterable[Samples], channels: int) -> None:
        self._file, self._channels = tempfile.TemporaryFile(buffering=0), channels  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for block in blocks:
            try:
                block.tofile(self._file)
            except OSError:
                raise SurroundingsError(
                    f"{tempfile.gettempdir()}: has no room for a decoded recording; set TMPDIR"
                ) from None
        self.size = self._file.tell()
        self.length = self.size // (SAMPLE_BYTES * channels)

    def blocks(self, size: int, first: int, last: int) -> Iterator[Samples]:
        width = SAMPLE_BYTES * self._channels
        for start in range(first, last, size):
            data = os.pread(self._file.fileno(), min(size, last - start) * width, start * width)
            yield np.frombuffer(bytearray(data), np.float32).reshape(-1, self._channels)


_kept: deque[Spill] = deque(maxlen=MOST_FILES)


def kept_for_a_while(spill: Spill) -> weakref.ref[Spill]:
    """Hold a spill until later ones need its room."""
    _kept.append(spill)
    while len(_kept) > 1 and sum(each.size for each in list(_kept)) > MOST_BYTES:
        _kept.popleft()
    return weakref.ref(spill)
