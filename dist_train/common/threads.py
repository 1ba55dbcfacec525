"""Work on all the cores of a worker. The kernels release the interpreter's lock, so threads do."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import islice
from typing import Any, Generic, TypeVar

from dist_train.common.devices import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

AHEAD = 3  # items under way for each core, so that a long one seldom keeps the others idle


def on_all_cores(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield each item's result, in order. Only the calling thread reads `items`."""
    items = iter(items)
    # The first is done alone, as it makes the tables that the others share.
    yield from map(work, islice(items, 1 if cores() > 1 else None))
    if cores() <= 1:
        return
    threads, started = ThreadPoolExecutor(cores()), deque[Future[Result]]()
    try:
        for item in items:
            started.append(threads.submit(copy_context().run, work, item))
            if len(started) >= AHEAD * cores():
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        threads.shutdown(cancel_futures=True)


class Cached(Generic[Result]):
    """A `cached_property` for an utterance's work. Python 3.11's has one lock for all objects."""

    def __init__(self, make: Callable[[Any], Result]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, owner: object, _: type | None = None) -> Result:
        if owner is None:
            return self  # type: ignore[return-value]  # asked of the class, as `help` does
        made = vars(owner)[self._make.__name__] = self._make(owner)
        return made
