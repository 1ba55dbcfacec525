"""The training loop of every model, criterion and optimiser."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic

from dist_train.training.checkpoint import Checkpoint, Iteration, Model


class Trainer(ABC, Generic[Model]):
    def iterate(self, state: Checkpoint[Model], updates: int) -> Iterator[Iteration[Model]]:
        """Advance `state` in place. The caller scores each iteration on dev, and records it.

        It measures `updates` + 1 models: the one that it starts from is a candidate too.
        """
        first = len(state.history)
        for number in range(first, updates + 1):
            started, model = time.perf_counter(), state.model
            objective = self._advance(state, number, updates, number == first)
            yield Iteration(number, model, objective, started)

    @abstractmethod
    def _advance(self, state: Checkpoint[Model], iteration: int, updates: int, cold: bool) -> float:
        """Return the objective of `state.model`, and update it unless all `updates` are made.

        If `cold`, the workers hold nothing from an earlier iteration.
        """
