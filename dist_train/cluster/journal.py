"""The steps that a shard's present state depends on, for replay after its worker dies."""

from collections.abc import Iterator
from typing import Generic, TypeVar

from dist_train.cluster.pool import Change

Step = TypeVar("Step")


class Journal(Generic[Step]):
    def __init__(self) -> None:
        self._entries: list[tuple[Change, Step, float]] = []

    def add(self, change: Change, step: Step, seconds: float = 0.0) -> None:
        if change is Change.SUPERVISION:
            self.drop_supervision()
        elif change is Change.FEATURES and self._entries and self._entries[-1][0] is change:
            self._entries.pop()  # no supervision was made under those transforms
        self._entries.append((change, step, seconds))

    def drop_supervision(self) -> None:
        """Keep only what makes the present features, as new supervision needs nothing else."""
        self._entries = [each for each in self._entries if each[0] is Change.FEATURES][-1:]

    @property
    def seconds(self) -> float:
        """How long the steps took, and so about how long a replay takes."""
        return sum(seconds for _, _, seconds in self._entries)

    def __iter__(self) -> Iterator[Step]:
        return (step for _, step, _ in self._entries)
