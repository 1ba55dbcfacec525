"""How a pass over the data finds whoever wants to know its progress."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeAlias

Tell: TypeAlias = Callable[[float], None]  # gets the share that is done, from 0 to 1
Watcher: TypeAlias = Callable[[str], AbstractContextManager[Tell]]  # gets a pass's label

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """It sees the labelled passes of this thread, and of those that copy its context."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def watched(label: str | None) -> AbstractContextManager[Tell | None]:
    """Lasts as long as a pass, and gives None if the pass has no label or no watcher."""
    watcher = _watcher.get()
    return watcher(label) if watcher and label else nullcontext()
