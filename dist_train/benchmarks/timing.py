"""Timing work in this process, and setting two pieces of work side by side."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

from dist_train.common.storage import Json

ROUNDS = 5


class Pass(NamedTuple):
    seconds: float
    answer: Any  # for checking that both sides did the same work


Side: TypeAlias = Callable[[], Pass]


def timed(work: Callable[[], object]) -> Pass:
    started = time.perf_counter()
    answer = work()
    return Pass(time.perf_counter() - started, answer)


def timed_apart(*works: Callable[[], object]) -> Pass:
    """Time works that share nothing, all at once: a control for what the cores can give."""
    with ThreadPoolExecutor() as threads:
        return timed(lambda: list(threads.map(lambda work: work(), works)))


def race(sides: Mapping[str, Side], rounds: int = ROUNDS) -> dict[str, Pass]:
    """Return each side's best round. They take turns, so that a busy machine slows them all."""
    made = [{name: side() for name, side in sides.items()} for _ in range(rounds)]
    return {name: min((each[name] for each in made), key=lambda p: p.seconds) for name in sides}


def seconds_of(passes: Mapping[str, Pass]) -> dict[str, float]:
    return {name: each.seconds for name, each in passes.items()}


def with_ceiling(seconds: Mapping[str, float]) -> Json:
    """Add what two workers could gain at most, from the seconds of `one` and of two `apart`."""
    return {"seconds": seconds, "ceiling": 2 * seconds["one"] / seconds["apart"]}
