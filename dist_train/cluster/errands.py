"""Waiting for many workers at once, so that no worker's recovery holds up another's."""

import time
from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import ray
from ray import exceptions

from dist_train.common.errors import UserError

Result = TypeVar("Result")
# One worker's calls in order. It yields each pending call, and is sent the result or thrown the
# error. It yields None to be resumed after a pause.
Errand: TypeAlias = Generator[Any, Any, Result]

PAUSE, TICK = 0.05, 0.25  # seconds


class SilentNodeError(Exception):
    """A worker's node has stopped answering, although Ray may not have given it up yet."""


LOST = (
    exceptions.RayActorError,
    exceptions.ActorUnschedulableError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
    SilentNodeError,
)


class Watched(Protocol):
    def check_node(self) -> None:
        """Raise SilentNodeError if the worker is not worth waiting for."""


class Errands(Generic[Result]):
    """One errand for each of some workers, all under way together."""

    def __init__(self, errands: Mapping[Any, Errand[Result]]) -> None:
        self._errands, self._awaited = errands, dict[Watched, Any]()
        self._results: dict[Watched, Result] = {}
        for worker in errands:
            self._resume(worker, _nothing)

    @property
    def under_way(self) -> bool:
        return bool(self._awaited)

    def finish(self, meanwhile: Callable[[], None] = lambda: None) -> list[Result]:
        """Return the errands' results in their order, or raise the first error that one ends in."""
        while self.under_way:
            self.advance()
            meanwhile()
        return [self._results[worker] for worker in self._errands]

    def advance(self) -> None:
        """Wait for a moment, and resume each errand that can go on."""
        calls = [call for call in self._awaited.values() if call is not None]
        if not calls:
            time.sleep(PAUSE)
        elif ray.wait(calls, timeout=TICK if len(calls) == len(self._awaited) else PAUSE)[0]:
            calls = ray.wait(calls, num_returns=len(calls), timeout=0)[1]
        unanswered = set(calls)
        for worker, call in list(self._awaited.items()):
            if call not in unanswered:
                self._resume(worker, _nothing if call is None else partial(get, call))
                continue
            try:
                worker.check_node()
            except SilentNodeError as error:
                self._step(worker, partial(self._errands[worker].throw, error))

    def _resume(self, worker: Watched, fetch: Callable[[], Any]) -> None:
        errand = self._errands[worker]
        try:
            step = partial(errand.send, fetch())
        except LOST as error:
            step = partial(errand.throw, error)
        self._step(worker, step)

    def _step(self, worker: Watched, step: Callable[[], Any]) -> None:
        try:
            self._awaited[worker] = step()
        except StopIteration as end:
            self._awaited.pop(worker, None)
            self._results[worker] = end.value


def _nothing() -> None:
    pass


def awaited(call: Any) -> Errand[Any]:
    """The errand of waiting for one call."""
    return (yield call)


def get(call: Any) -> Any:
    """Return a worker's result, or raise what it would have raised in this process."""
    try:
        return ray.get(call)
    except exceptions.RayTaskError as error:
        cause = error.cause
        while isinstance(cause, exceptions.RayTaskError):  # from further down the tree
            cause = cause.cause
        if isinstance(cause, (UserError, ArithmeticError, *LOST)):
            raise cause from None
        raise
