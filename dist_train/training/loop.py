"""The training loop of every model, criterion and optimiser."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from dist_train.training.checkpoint import Checkpoint, DevScore, Model, Record

Seen = TypeVar("Seen")  # what an iteration shows of the data


@dataclass(frozen=True, kw_only=True)
class Trainer(ABC, Generic[Model, Seen]):
    score_dev: Callable[[Model], DevScore]
    dev_iterations: Container[int] | None = None  # those that are scored on dev; else all

    def iterate(self, state: Checkpoint[Model], updates: int) -> Iterator[Seen]:
        """Advance `state` in place, and pause after each iteration so that it can be saved.

        It measures `updates` + 1 models: the one that it starts from is a candidate too.
        """
        first = len(state.history)
        for iteration in range(first, updates + 1):
            started, measured = time.perf_counter(), state.model
            objective, seen = self._advance(state, iteration, updates, iteration == first)
            due = self.dev_iterations is None or iteration in self.dev_iterations
            dev = self.score_dev(measured) if due else None
            seconds = time.perf_counter() - started
            state.history.append(Record(objective, dev, measured.size, seconds))
            if state.best_iteration == iteration:
                state.best = measured
            yield seen

    @abstractmethod
    def _advance(
        self, state: Checkpoint[Model], iteration: int, updates: int, cold: bool
    ) -> tuple[float, Seen]:
        """The objective of `state.model`, which is then updated unless all `updates` are made.

        If `cold`, the workers hold nothing from an earlier iteration.
        """
