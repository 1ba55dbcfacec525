"""What the driver asks of its workers, and the form of them that needs no Ray."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from enum import Enum, auto
from functools import reduce
from pathlib import Path
from typing import Protocol, TypeAlias, TypeVar

from pydantic import Field

from dist_train.cluster.shard import Sets, Shard
from dist_train.cluster.worker import Worker
from dist_train.common.devices import Device
from dist_train.common.progress import watched
from dist_train.common.settings import Settings

Item = TypeVar("Item")
Result = TypeVar("Result")
OnShard: TypeAlias = Callable[[Shard], Result]
Combine: TypeAlias = Callable[[Result, Result], Result]

FAN_IN = 8  # the most results that one process adds up


class Change(Enum):
    """What a function does to a shard. It tells which ones a rebuilt shard must repeat."""

    FEATURES = auto()  # replaces its transforms
    SUPERVISION = auto()  # replaces its supervision, under the present transforms
    AMENDMENT = auto()  # alters its supervision


class Pool(Protocol):
    held: ExitStack  # what must last as long as the workers; `open_pool` lets it go

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], reads: Sequence[Path]
    ) -> Iterator[Result]:
        """Apply `function` to each item in order, on workers that see the files `reads`."""

    def distribute(self, sets: Sets, whole_speakers: bool = False) -> None:
        """Give each worker its shard. Normalising learned features reads whole speakers.

        The shards keep their state only if the sets are the same as before.
        """

    def each(
        self, function: OnShard[Result], change: Change | None = None, label: str | None = None
    ) -> list[Result]:
        """Run `function` on every shard. It may alter the shard only as `change` says.

        With a `label`, such as "aligning", the progress that it counts by `meter` is shown.
        """

    def total(
        self,
        function: OnShard[Result],
        combine: Combine[Result] = operator.add,
        label: str | None = None,
    ) -> Result:
        """Run a function that alters nothing on every shard, and combine its results."""
        return reduce(combine, self.each(function, label=label))

    def together(self, function: OnShard[Result], label: str | None = None) -> list[Result]:
        """Run a function that alters nothing on all shards, as one group of torch.distributed.

        A single worker forms no group. If one of several is lost, all begin again.
        """
        return self.each(function, label=label)

    def split(self, count: int) -> Sequence["Pool"]:
        """Hand the workers over to at most `count` pools, which threads can use side by side."""
        return [self]

    def close(self) -> None:
        """End the workers, and any call that waits for them."""


def add_parts(one: Result, other: Result) -> Result:
    """Add two tuples element by element, as the `combine` of `Pool.total`."""
    assert isinstance(one, tuple)
    assert isinstance(other, tuple)
    return tuple(map(operator.add, one, other))  # type: ignore[return-value]


class InProcessPool(Pool):
    def __init__(self, device: Device = "cpu", cores: int = 1) -> None:
        self._worker, self.held = Worker(device, cores=cores), ExitStack()
        self._sets: Sets = {}

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], reads: Sequence[Path]
    ) -> Iterator[Result]:
        return (self._worker.apply(function, item) for item in items)

    def distribute(self, sets: Sets, whole_speakers: bool = False) -> None:
        if sets != self._sets:
            self._worker.take(sets)
        self._sets = sets

    def each(
        self, function: OnShard[Result], change: Change | None = None, label: str | None = None
    ) -> list[Result]:
        with watched(label) as tell:
            return [self._worker.run(function, tell)]

    def close(self) -> None:
        pass


class ClusterSettings(Settings):
    gpus_per_worker: float = Field(
        1.0, gt=0, le=1, description='With `device = "cuda"`; below 1, workers share a GPU.'
    )
    wait_for_autoscaling: bool = Field(
        False,
        description="At the start, wait for the CPUs and GPUs that a cluster lacks, however long "
        "it takes. Later, wait up to ten minutes for a lost GPU.",
    )
