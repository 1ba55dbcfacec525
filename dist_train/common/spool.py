"""Features that wait in a temporary file, so that memory does not grow with their length."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from dist_train.common.arrays import Features, Ints

IN_MEMORY = 2**23  # bytes; a short recording never reaches the disk


class Spool:
    """Runs of [..., frames, dimensions] features, laid end to end in a file."""

    def __init__(self, file: IO[bytes], runs: Iterable[Features]) -> None:
        self._file, self.frames = file, 0
        for run in runs:
            rows = np.moveaxis(run, -2, 0)
            file.write(rows.tobytes())
            self._row, self._type, self.frames = rows.shape[1:], run.dtype, self.frames + len(rows)

    def read(self, frames: Ints) -> Features:
        """Read the features of these frames, which mostly follow each other."""
        size, data = math.prod(self._row) * self._type.itemsize, bytearray()
        for run in np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1):
            self._file.seek(run[0] * size)
            data += self._file.read(len(run) * size)
        rows = np.frombuffer(data, self._type).reshape(-1, *self._row)
        return np.ascontiguousarray(np.moveaxis(rows, 0, -2))


@contextmanager
def spooled(runs: Iterable[Features]) -> Iterator[Spool]:
    with tempfile.SpooledTemporaryFile(IN_MEMORY) as file:
        yield Spool(file, runs)
