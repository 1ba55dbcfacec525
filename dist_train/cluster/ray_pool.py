"""Workers as Ray actors."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import RayActorError, RayTaskError
from ray.util import ActorPool

from dist_train.cluster.pool import Item, Result, Worker
from dist_train.cluster.shard import Sets, Shard, divide
from dist_train.common.errors import UserError


class RayPool:
    def __init__(self, workers: int) -> None:
        actor_class = ray.remote(num_cpus=1)(Worker)
        self._actors: list[Any] = [actor_class.remote() for _ in range(workers)]

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        with _as_local_errors():
            pool = ActorPool(self._actors)
            yield from pool.map(lambda actor, item: actor.apply.remote(function, item), list(items))

    def deal(self, sets: Sets, whole_speakers: bool = False) -> None:
        pairs = zip(self._actors, divide(sets, len(self._actors), whole_speakers), strict=True)
        with _as_local_errors():
            ray.get([actor.take.remote(shard) for actor, shard in pairs])

    def each(self, function: Callable[[Shard], Result]) -> list[Result]:
        shared = ray.put(_Copied(function))  # it carries the parameters, so they go out once
        with _as_local_errors():
            return ray.get([actor.run.remote(shared) for actor in self._actors])


class _Copied:
    """Arrives as a copy of its content.

    Ray would hand out read-only views of the arrays, for which numba compiles each kernel again.
    """

    def __init__(self, content: object) -> None:
        self._bytes = cloudpickle.dumps(content)

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return pickle.loads, (self._bytes,)


@contextmanager
def _as_local_errors() -> Iterator[None]:
    try:
        yield
    except RayTaskError as error:
        if isinstance(error.cause, UserError):
            raise error.cause from None
        raise
    except RayActorError as error:
        reason = " ".join(str(error).split())[-400:]
        raise UserError(f"a worker died; run the same command to resume. Ray: {reason}") from None
