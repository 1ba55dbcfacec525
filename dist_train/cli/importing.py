"""Sparing the large imports the garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collections() -> Iterator[None]:
    """Make objects that last until the process ends, which no collection then has to visit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
