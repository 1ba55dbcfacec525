"""What the driver asks of its workers, and the form of them that needs no Ray."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from threadpoolctl import threadpool_limits

from dist_train.cluster.shard import Sets, Shard

Item = TypeVar("Item")
Result = TypeVar("Result")


class Pool(Protocol):
    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Work that needs no shard, on whichever worker is free. Results come in order."""

    def deal(self, sets: Sets, whole_speakers: bool = False) -> None:
        """Give each worker its shard. Adapting or normalising needs all of a speaker on one."""

    def each(self, function: Callable[[Shard], Result]) -> list[Result]:
        """Run `function` on every shard."""


class Worker:
    """The state of one worker. As a Ray actor or in this process, it is the same code."""

    def __init__(self) -> None:
        threadpool_limits(1)  # the parallelism is across workers
        self._shard = Shard({})

    def apply(self, function: Callable[[Item], Result], item: Item) -> Result:
        return function(item)

    def take(self, sets: Sets) -> None:
        self._shard = Shard(sets)

    def run(self, function: Callable[[Shard], Result]) -> Result:
        return function(self._shard)


class InProcessPool:
    def __init__(self) -> None:
        self._worker = Worker()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        return (self._worker.apply(function, item) for item in items)

    def deal(self, sets: Sets, whole_speakers: bool = False) -> None:
        self._worker.take(sets)

    def each(self, function: Callable[[Shard], Result]) -> list[Result]:
        return [self._worker.run(function)]
