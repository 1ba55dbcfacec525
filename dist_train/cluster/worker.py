"""The state of one worker. As a Ray actor or in the driver's process, it is the same code."""

import socket
from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from dist_train.cluster.meter import metering
from dist_train.cluster.own_process import settle
from dist_train.cluster.shard import Sets, Shard, rows_by_part
from dist_train.common import devices, uris
from dist_train.common.code_version import code_digest
from dist_train.common.errors import SurroundingsError
from dist_train.common.progress import Tell
from dist_train.corpus.store import Part

Result = TypeVar("Result")


class Worker:
    def __init__(self, device: devices.Device, code: str | None = None, cores: int = 1) -> None:
        threadpool_limits(1)  # the parallelism is across workers
        devices.bound_kernel_caches()
        self._device, self._cores, self._shard = device, cores, Shard({})
        self._has_other_code = code is not None and code != code_digest()
        if code is not None:  # an actor
            settle()

    def sees(self, paths: Sequence[Path]) -> bool:
        return all(path.exists() for path in paths)

    def take(self, sets: Sets) -> list[str]:
        """Take a shard, and return the store's parts to send."""
        self._shard = Shard(sets)
        return [
            each for each in rows_by_part(sets) if not (uris.is_uri(each) or Path(each).exists())
        ]

    def receive(self, excerpts: dict[str, bytes]) -> None:
        self._shard.parts |= {key: Part(key, data) for key, data in excerpts.items()}

    def apply(self, function: Callable[[Any], Result], item: object) -> Result:
        if self._has_other_code:
            raise SurroundingsError(
                f"the node {socket.gethostname()} has another version of dist-train than the driver"
            )
        with devices.using(self._device, self._cores):
            return function(item)

    def run(self, function: Callable[[Shard], Result], tell: Tell | None = None) -> Result:
        with metering(tell):
            return self.apply(function, self._shard)

    def hold(self, function: Callable[[Shard], Result], tell: Tell | None) -> tuple[Result, None]:
        """Run a function. As Ray's second result, None tells the driver so without the first."""
        return self.run(function, tell), None

    def combine(self, function: Callable[[Result, Result], Result], *parts: Result) -> Result:
        return reduce(function, parts)
