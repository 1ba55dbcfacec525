"""Counting the frames that a pass has done on a shard."""

import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dist_train.cluster.shard import Example, count_frames
from dist_train.common.progress import Tell

INTERVAL = 1.0  # seconds between two reports, so a quicker pass reports nothing


class _Meter:
    def __init__(self, tell: Tell) -> None:
        self.done, self.total, self.has_told = 0, 0, False
        self._tell, self._latest = tell, time.monotonic()

    def add(self, frames: int) -> None:
        self.done += frames
        if (now := time.monotonic()) - self._latest >= INTERVAL:
            self._latest, self.has_told = now, True
            self._tell(self.done / max(self.total, self.done, 1))


_meter: ContextVar[_Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metering(tell: Tell | None) -> Iterator[None]:
    """Count the frames of a shard's part of a pass, and tell the share that is done."""
    token = _meter.set(meter := _Meter(tell) if tell else None)
    try:
        yield
    finally:
        _meter.reset(token)
    if tell and meter and meter.has_told:
        tell(1.0)


def counted(examples: Collection[Example]) -> Iterator[Example]:
    """Yield the examples, and count each as done when the next is asked for."""
    expect(examples)
    for example in examples:
        yield example
        advance([example])


def expect(examples: Iterable[Example]) -> None:
    """Count these as still to do. A pass of several loops names all its examples first."""
    if meter := _meter.get():
        meter.total = max(meter.total, meter.done + count_frames(examples))


def advance(examples: Iterable[Example]) -> None:
    """Count these examples as done."""
    if meter := _meter.get():
        meter.add(count_frames(examples))
