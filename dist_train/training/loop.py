"""The training loop of every criterion and optimiser."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from dist_train.cluster.pool import Pool
from dist_train.corpus.lexicon import Lexicon
from dist_train.criteria.base import Criterion
from dist_train.graphs.graph import Graph
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.statistics import Statistics
from dist_train.optimizers.base import Optimizer
from dist_train.training import passes
from dist_train.training.checkpoint import Checkpoint, DevScore, Record


@dataclass(frozen=True)
class Trainer:
    pool: Pool
    criterion: Criterion[Any]
    optimizer: Optimizer
    graph: Graph  # of every sentence that training may meet
    lexicon: Lexicon
    score_dev: Callable[[GmmHmm], DevScore]

    def iterate(self, state: Checkpoint, updates: int) -> Iterator[Statistics]:
        """Advance `state` in place, and pause after each iteration so that it can be saved.

        It measures `updates` + 1 models: the one that it starts from is a candidate too.
        """
        first = len(state.history)
        for iteration in range(first, updates + 1):
            started = time.perf_counter()
            if renew := self.criterion.renews_at(iteration):
                state.supervisor = state.model
            if renew or iteration == first:
                unsupervised = passes.supervise(
                    self.pool,
                    self.criterion,
                    state.supervisor,
                    self.graph,
                    self.lexicon,
                    share=iteration == 0,
                )
            statistics, unaligned = passes.accumulate(
                self.pool,
                self.criterion,
                state.model,
                self.optimizer.needs_reference,
                with_filters=self.optimizer.learns_filters and iteration < updates,
            )
            measured, dev = state.model, self.score_dev(state.model)
            if iteration < updates:
                state.model, state.memory = self.optimizer.update(
                    measured, statistics, state.memory, iteration
                )

            size = statistics.utterances if self.criterion.per_utterance else statistics.frames
            objective = statistics.objective / max(size, 1)
            seconds = time.perf_counter() - started
            state.history.append(Record(objective, dev, measured.num_gaussians, seconds))
            state.skips = sorted(unsupervised + unaligned)
            if state.best_iteration == iteration:
                state.best = measured
            yield statistics
