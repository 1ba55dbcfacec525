"""What a reader decided about a corpus, kept for `init` and `run --check` to show."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Findings:
    layout: str = ""
    notes: list[str] = field(default_factory=list)  # sentences
    sets: dict[str, tuple[str, ...]] = field(default_factory=dict)  # their names, by split
    unused_sets: list[str] = field(default_factory=list)


_open: ContextVar[Findings | None] = ContextVar("findings", default=None)


@contextmanager
def recording_findings(layout: str = "") -> Iterator[Findings]:
    """Collect what is found in the block. Like warnings, findings come from any depth of it."""
    token = _open.set(found := Findings(layout))
    try:
        yield found
    finally:
        _open.reset(token)


def findings() -> Findings:
    """The findings of the corpus that is being read, or else some that nobody will see."""
    return _open.get() or Findings()


def note(sentence: str) -> None:
    if sentence not in (notes := findings().notes):
        notes.append(sentence)
