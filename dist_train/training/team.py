"""Training a team of models on one search for competitors, in shared passes over the data."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from dist_train.cluster.meter import expect
from dist_train.cluster.pool import Pool, add_parts
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features, grouped
from dist_train.common.exact_sums import ExactSum
from dist_train.corpus.store import Spectra
from dist_train.corpus.utterance import Skip
from dist_train.criteria.base import Criterion
from dist_train.models.acoustic import AcousticModel, Statistics
from dist_train.models.exact_statistics import ExactStatistics
from dist_train.optimizers.minibatch import MiniBatches
from dist_train.training import passes
from dist_train.training.checkpoint import Checkpoint, Iteration
from dist_train.training.hmm_trainer import HmmTrainer

Sums = TypeVar("Sums")


class Learner(NamedTuple):
    criterion: Criterion[Any]
    model: AcousticModel


class TeamTrainer(HmmTrainer):
    """Its own criterion makes the search. Each member learns exactly what it would alone."""

    def iterate_together(
        self,
        criteria: Sequence[Criterion[Any]],
        states: Sequence[Checkpoint[AcousticModel]],
        updates: int,
    ) -> Iterator[tuple[int, Iteration[AcousticModel]]]:
        """Advance the `states`, as `iterate` does one, and yield each iteration with its index.

        All have one supervisor, so a criterion that renews its search needs a team of one.
        """
        first = min(len(state.history) for state in states)
        for number in range(first, updates + 1):
            started = time.perf_counter()
            due = [index for index, state in enumerate(states) if len(state.history) == number]
            self._search_if_due(states[due[0]], number, number == first)
            learners = [Learner(criteria[index], states[index].model) for index in due]
            if isinstance(self.optimizer, MiniBatches):  # each has epochs of its own
                for index, learner in zip(due, learners, strict=True):
                    [(criterion, model)] = _with_tallies(self.pool, [learner])
                    objective = self._train_epoch(states[index], criterion, number, updates)
                    yield index, Iteration(number, model, objective, started)
                    started = time.perf_counter()
                continue
            with_filters = self.optimizer.learns_filters and number < updates
            found = accumulate(self.pool, learners, self.optimizer.needs_reference, with_filters)
            share = (time.perf_counter() - started) / len(due)
            for index, learner, (statistics, skips) in zip(due, learners, found, strict=True):
                started = time.perf_counter() - share
                objective = self._update(states[index], statistics, skips, number, updates)
                yield index, Iteration(number, learner.model, objective, started)


def accumulate(
    pool: Pool, learners: Sequence[Learner], with_reference: bool, with_filters: bool
) -> list[tuple[Statistics, list[Skip]]]:
    """What `passes.accumulate` gives for each learner. The same learner is measured only once."""
    distinct = {
        (id(criterion), id(model)): Learner(criterion, model) for criterion, model in learners
    }
    team = _with_tallies(pool, list(distinct.values()))
    work = partial(_accumulate, with_reference=with_reference, with_filters=with_filters)
    sums = zip(distinct, _total(pool, team, work, "accumulating"), strict=True)
    found = {key: (statistics.value, skips) for key, (statistics, skips) in sums}
    return [found[id(criterion), id(model)] for criterion, model in learners]


def _with_tallies(pool: Pool, team: list[Learner]) -> list[Learner]:
    if not team[0].criterion.tallies:
        return team
    pairs = zip(team, _total(pool, team, _tally, "tallying"), strict=True)
    return [Learner(criterion.given(t.value), model) for (criterion, model), (t,) in pairs]


def _tally(shard: Shard, learner: Learner) -> tuple[ExactSum]:
    return (passes.tally_shard(shard, *learner),)


def _accumulate(
    shard: Shard, learner: Learner, with_reference: bool, with_filters: bool
) -> tuple[ExactStatistics, list[Skip]]:
    return passes.accumulate_shard(*learner, with_reference, with_filters, shard)


def _total(
    pool: Pool, team: Sequence[Learner], work: Callable[[Shard, Learner], Sums], label: str
) -> list[Sums]:
    def combine(one: list[Sums], other: list[Sums]) -> list[Sums]:
        return list(map(add_parts, one, other))

    return pool.total(partial(_one_pass, team=team, work=work), combine, label)


def _one_pass(
    shard: Shard, team: Sequence[Learner], work: Callable[[Shard, Learner], Sums]
) -> list[Sums]:
    """Read the shard once, a part of the store at a time, and do each learner's `work` on that."""
    supervised = passes.supervised(shard)
    expect(supervised * len(team))
    totals: dict[int, Sums] = {}
    for examples in list(grouped(supervised, lambda each: each.entry.part).values()) or [[]]:
        excerpt = _Excerpt(shard, examples)
        searched = {example.id: shard.supervision[example.id] for example in examples}
        for index, learner in enumerate(team):
            excerpt.supervision = {k: learner.criterion.own_part(v) for k, v in searched.items()}
            sums = work(excerpt, learner)
            totals[index] = add_parts(totals[index], sums) if index in totals else sums
    return list(totals.values())


class _Excerpt(Shard):
    """Some of a shard's training utterances, whose features are read and transformed only once."""

    def __init__(self, shard: Shard, examples: Sequence[Example]) -> None:
        super().__init__({"train": examples})
        self._shard, self._features = shard, dict[str, Features]()

    def features(self, example: Example) -> Features:
        if example.id not in self._features:
            self._features[example.id] = self._shard.features(example)
        return self._features[example.id]

    def spectra(self, source: Spectra) -> tuple[Features, list[int]]:
        return self._shard.spectra(source)
