"""How long work, and each pass over the data, tells its caller where it is."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Protocol, TypeAlias

Watch: TypeAlias = Callable[[Sequence[Mapping[str, float]]], None]  # gets the curves so far
Tell: TypeAlias = Callable[[float], None]  # gets the share that is done, from 0 to 1
Watcher: TypeAlias = Callable[[str], AbstractContextManager[Tell]]  # gets a pass's label

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


class Report(Protocol):
    def __call__(self, task: str, done: int, total: int, note: str = "") -> None: ...


def report_nothing(task: str, done: int, total: int, note: str = "") -> None:
    pass


def watch_nothing(curves: Sequence[Mapping[str, float]]) -> None:
    pass


def labelled(report: Report, label: str) -> Report:
    return lambda task, done, total, note="": report(f"{label} {task}", done, total, note)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Show `watcher` the labelled passes of this thread, and of those that copy its context."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def watched(label: str | None) -> AbstractContextManager[Tell | None]:
    """A context for one pass, which gives its `Tell`, or None without a label or a watcher."""
    watcher = _watcher.get()
    return watcher(label) if watcher and label else nullcontext()
