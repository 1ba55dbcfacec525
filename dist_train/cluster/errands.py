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


class BrokenGroupError(Exception):
    """Another worker has left the group of torch.distributed."""


LOST = (
    exceptions.RayActorError,
    exceptions.ActorUnschedulableError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
    SilentNodeError,
)


class Watched(Protocol):
    def is_out_of_reach(self) -> bool:
        """Whether the worker's node has been silent for too long to wait for it."""


class Errands(Generic[Result]):
    """One errand for each of some workers, all under way together.

    A worker that has finished, but goes out of reach before the others have, begins again. It is
    then rebuilt beside the others of its node, and not after them.
    """

    def __init__(self, makers: Mapping[Any, Callable[[], Errand[Result]]]) -> None:
        self._makers, self._awaited = makers, dict[Watched, Any]()
        self._errands: dict[Watched, Errand[Result]] = {}
        self._results: dict[Watched, Result] = {}
        for worker in makers:
            self._begin(worker)

    @property
    def under_way(self) -> bool:
        return bool(self._awaited)

    def finish(self, meanwhile: Callable[[], None] = lambda: None) -> list[Result]:
        """Return the errands' results in their order, or raise the first error that one ends in."""
        while self.under_way:
            self.advance()
            meanwhile()
        return [self._results[worker] for worker in self._makers]

    def advance(self) -> None:
        """Wait for a moment, and resume each errand that can go on."""
        for worker in [each for each in self._results if each.is_out_of_reach()]:
            self._begin(worker)
            self._give_up(worker)  # even if it is back, or its actor would do the errand twice
        calls = [call for call in self._awaited.values() if call is not None]
        if not calls:
            time.sleep(PAUSE)
        elif ray.wait(calls, timeout=TICK if len(calls) == len(self._awaited) else PAUSE)[0]:
            calls = ray.wait(calls, num_returns=len(calls), timeout=0)[1]
        unanswered = set(calls)
        for worker, call in list(self._awaited.items()):
            if call not in unanswered:
                self._resume(worker, _nothing if call is None else partial(get, call))
            elif worker.is_out_of_reach():
                self._give_up(worker)

    def _give_up(self, worker: Watched) -> None:
        error = SilentNodeError("its node has stopped answering")
        self._step(worker, partial(self._errands[worker].throw, error))

    def _begin(self, worker: Watched) -> None:
        self._results.pop(worker, None)
        self._errands[worker] = self._makers[worker]()
        self._resume(worker, _nothing)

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
        if isinstance(cause, (UserError, ArithmeticError, BrokenGroupError, *LOST)):
            raise cause from None
        raise
