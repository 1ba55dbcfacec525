"""What the driver asks of its workers, and the form of them that needs no Ray."""

import operator
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import Protocol, TypeAlias, TypeVar

from dist_train.cluster.shard import Sets, Shard
from dist_train.cluster.worker import Worker
from dist_train.common.devices import Device
from dist_train.common.watching import watched

Item = TypeVar("Item")
Result = TypeVar("Result")
Combine: TypeAlias = Callable[[Result, Result], Result]

FAN_IN = 8  # the most results that one process adds up


class Change(Enum):
    """What a function does to a shard. It tells which ones a rebuilt shard must repeat."""

    FEATURES = auto()  # replaces its transforms
    SUPERVISION = auto()  # replaces its supervision, under the present transforms
    AMENDMENT = auto()  # alters its supervision


class Pool(Protocol):
    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], reads: Sequence[Path]
    ) -> Iterator[Result]:
        """Work that needs no shard, wherever the files `reads` are. Results come in order."""

    def deal(self, sets: Sets, whole_speakers: bool = False) -> None:
        """Give each worker its shard. Adapting or normalising needs all of a speaker on one."""

    def each(
        self,
        function: Callable[[Shard], Result],
        change: Change | None = None,
        label: str | None = None,
    ) -> list[Result]:
        """Run `function` on every shard. It may alter the shard only as `change` says.

        With a `label`, such as "aligning", the progress that it counts by `meter` is shown.
        """

    def total(
        self,
        function: Callable[[Shard], Result],
        combine: Combine[Result] = operator.add,
        label: str | None = None,
    ) -> Result:
        """The results of a function that alters nothing, combined."""

    def split(self, count: int) -> Sequence["Pool"]:
        """Hand the workers over to at most `count` pools, which threads can use side by side."""

    def close(self) -> None:
        """End the workers, and any call that waits for them."""


def add_parts(one: Result, other: Result) -> Result:
    """For results that are tuples of things that add up."""
    assert isinstance(one, tuple)
    assert isinstance(other, tuple)
    return tuple(map(operator.add, one, other))  # type: ignore[return-value]


class InProcessPool:
    def __init__(self, device: Device = "cpu") -> None:
        self._worker = Worker(device)

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], reads: Sequence[Path]
    ) -> Iterator[Result]:
        return (self._worker.apply(function, item) for item in items)

    def deal(self, sets: Sets, whole_speakers: bool = False) -> None:
        self._worker.take(sets)

    def each(
        self,
        function: Callable[[Shard], Result],
        change: Change | None = None,
        label: str | None = None,
    ) -> list[Result]:
        return [self.total(function, label=label)]

    def total(
        self,
        function: Callable[[Shard], Result],
        combine: Combine[Result] = operator.add,
        label: str | None = None,
    ) -> Result:
        with watched(label) as tell:
            return self._worker.run(function, tell)

    def split(self, count: int) -> Sequence[Pool]:
        return [self]

    def close(self) -> None:
        pass
