"""Timing work in this process, and setting two pieces of work side by side."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

ROUNDS = 5


class Pass(NamedTuple):
    seconds: float
    answer: Any  # for checking that both sides did the same work


Side: TypeAlias = Callable[[], Pass]


def timed(work: Callable[[], object]) -> Pass:
    started = time.perf_counter()
    answer = work()
    return Pass(time.perf_counter() - started, answer)


def race(sides: Mapping[str, Side], rounds: int = ROUNDS) -> dict[str, Pass]:
    """Return each side's best round. They take turns, so that a busy machine slows them all."""
    made = [{name: side() for name, side in sides.items()} for _ in range(rounds)]
    return {name: min((each[name] for each in made), key=lambda p: p.seconds) for name in sides}


def seconds_of(passes: Mapping[str, Pass]) -> dict[str, float]:
    return {name: each.seconds for name, each in passes.items()}
