"""The steps that a shard's present state depends on, for replay after its worker dies."""

from collections.abc import Iterator
from typing import Generic, TypeVar

from dist_train.cluster.pool import Change

Step = TypeVar("Step")


class Journal(Generic[Step]):
    def __init__(self) -> None:
        self._entries: list[tuple[Change, Step]] = []

    def add(self, change: Change, step: Step) -> None:
        if change is Change.SUPERVISION:
            self._entries = [each for each in self._entries if each[0] is Change.FEATURES][-1:]
        elif change is Change.FEATURES and self._entries and self._entries[-1][0] is change:
            self._entries.pop()  # no supervision was made under those transforms
        self._entries.append((change, step))

    def __iter__(self) -> Iterator[Step]:
        return (step for _, step in self._entries)
