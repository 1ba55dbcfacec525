"""An iteration for HMMs: search if it is due, accumulate on the shards, update on the driver."""

import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.corpus.utterance import Skip
from dist_train.criteria.base import Criterion
from dist_train.decoding.space import Space
from dist_train.graphs.alignments import Alignments
from dist_train.models.acoustic import AcousticModel, Statistics
from dist_train.models.neural.model import NetworkHmm
from dist_train.optimizers.base import Optimizer
from dist_train.optimizers.minibatch import MiniBatches
from dist_train.training import passes, supervising
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.epochs import Epochs
from dist_train.training.loop import Trainer


@dataclass
class HmmTrainer(Trainer[AcousticModel]):
    pool: Pool
    criterion: Criterion[Any]
    optimizer: Optimizer | MiniBatches
    space: Space  # of every sentence that training may meet
    lattices: Path | None = None  # stores the starting model's, which other stages may use
    renewed_lattices: Path | None = None  # stores the latest that a later model made
    only: frozenset[str] | None = None  # the ids of the utterances to train on, if not all
    alignments: Alignments | None = None  # by another model, for one that cannot align yet
    _unsupervised: list[Skip] = field(default_factory=list, init=False)  # by the latest search

    def _discard_renewed_lattices(self) -> None:
        if self.renewed_lattices:
            shutil.rmtree(self.renewed_lattices, ignore_errors=True)

    def _advance(
        self, state: Checkpoint[AcousticModel], iteration: int, updates: int, cold: bool
    ) -> float:
        self._search_if_due(state, iteration, cold)
        if isinstance(self.optimizer, MiniBatches):
            criterion = passes.with_tallies(self.pool, self.criterion, state.model)
            return self._train_epoch(state, criterion, iteration, updates)
        with_filters = self.optimizer.learns_filters and iteration < updates
        statistics, unaligned = passes.accumulate(
            self.pool, self.criterion, state.model, self.optimizer.needs_reference, with_filters
        )
        return self._update(state, statistics, unaligned, iteration, updates)

    def _search_if_due(self, state: Checkpoint[AcousticModel], iteration: int, cold: bool) -> None:
        pool, criterion = self.pool, self.criterion
        if renew := criterion.renews_at(iteration):
            state.supervisor = state.model
            self._discard_renewed_lattices()
        if renew or cold:
            renewed = any(map(criterion.renews_at, range(iteration + 1)))
            folder = self.renewed_lattices if renewed else self.lattices
            model, given = state.supervisor, None if renewed else self.alignments
            self._unsupervised = supervising.supervise(
                pool, criterion, model, self.space, iteration == 0, folder, self.only, given
            )

    def _train_epoch(
        self,
        state: Checkpoint[AcousticModel],
        criterion: Criterion[Any],
        iteration: int,
        updates: int,
    ) -> float:
        """As `_update` does, but in mini-batches, and with the objective of a sample."""
        model, optimizer = state.model, self.optimizer
        assert isinstance(model, NetworkHmm)
        assert isinstance(optimizer, MiniBatches)
        epochs, state.skips = Epochs(self.pool, criterion, optimizer), sorted(self._unsupervised)
        objective = epochs.objective(model)
        if iteration < updates:
            state.model, state.memory, lost = epochs.train(model, state.memory, iteration, updates)
            state.skips = sorted(state.skips + lost)
        else:
            self._discard_renewed_lattices()
        return objective

    def _update(
        self,
        state: Checkpoint[AcousticModel],
        statistics: Statistics,
        unaligned: list[Skip],
        iteration: int,
        updates: int,
    ) -> float:
        """Update the model unless all `updates` are made, and return the objective that it had."""
        assert isinstance(self.optimizer, Optimizer)
        state.skips = sorted(self._unsupervised + unaligned)
        if iteration < updates:
            with np.errstate(all="ignore"):  # the caller looks for divergence
                state.model, state.memory = self.optimizer.update(
                    state.model, statistics, state.memory, iteration
                )
        else:
            self._discard_renewed_lattices()
        size = statistics.utterances if self.criterion.per_utterance else statistics.frames
        return statistics.objective / max(size, 1)
