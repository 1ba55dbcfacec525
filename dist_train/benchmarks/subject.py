"""What is timed: the quick job's data, with models of a size that every peer can load."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from dist_train.benchmarks.timing import Pass, timed
from dist_train.cluster.pool import InProcessPool, Pool
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features
from dist_train.common.progress import Report
from dist_train.config.recognizer import HmmJob, RecognizerSettings
from dist_train.config.shipped import MAIN_JOB, shipped_job
from dist_train.corpus.reading import Corpus
from dist_train.criteria.base import Criterion
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.space import Space
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.splitting import split_mixtures
from dist_train.models.gmm.statistics import GmmStatistics
from dist_train.optimizers.base import Optimizer
from dist_train.optimizers.em import ExpectationMaximisation
from dist_train.stages.registry import load_job
from dist_train.stages.starting import starting_point
from dist_train.training import passes, supervising
from dist_train.training.dataset import Dataset, make_dataset

MIXTURES = (10, 100)  # Gaussians in every state, as Sphinx needs; AN4 has about 100 states
GROWTH = (1, 1, 1, 1, 1, 2, 2, 4, 4, 7, 10, 10, 10, 20, 35, 60, 100, 100, 100)


class Training(NamedTuple):
    """A stage that is ready to iterate: its workers hold their graphs or lattices."""

    pool: Pool
    criterion: Criterion[Any]
    optimizer: Optimizer
    model: GmmHmm
    search_seconds: float

    def advanced(self, with_reference: bool = False) -> tuple[GmmStatistics, "Training"]:
        """Make a pass over the data and an update. Returns the statistics, and the stage after."""
        statistics, _ = passes.accumulate(self.pool, self.criterion, self.model, with_reference)
        model = self.optimizer.update(self.model, statistics, {}, 0)[0]
        return cast(GmmStatistics, statistics), self._replace(model=model)

    def iterate(self) -> GmmStatistics:
        return self.advanced()[0]

    def timed(self) -> Pass:
        return timed(self.iterate)


@dataclass(frozen=True)
class Subject:
    job: HmmJob
    corpus: Corpus
    data: Dataset

    @classmethod
    def of(cls, corpus: Path, folder: Path, report: Report) -> "Subject":
        job = load_job(shipped_job(MAIN_JOB), [f"corpus.path={corpus}"])
        assert isinstance(job, HmmJob)
        store, pool = str(folder / "store"), InProcessPool()
        read, entries = job.fill_store(job.read_corpus(), store, pool, folder, report)
        return cls(job, read, make_dataset(read, entries, job.corpus, folder))

    @cached_property
    def models(self) -> list[GmmHmm]:
        """Monophones trained by ML, one for each of `MIXTURES`."""
        pool, by_size = InProcessPool(), {}
        pool.distribute(self.data.sets)
        first = starting_point(pool, self.job, self.stage("ml"), self.grammar("ml"), None)[1]
        training = self.training("ml", model := cast(GmmHmm, first))
        for size in GROWTH:
            model = split_mixtures(model, np.ones(model.num_states), size * model.num_states, 0)
            statistics = training._replace(model=model).iterate()
            by_size[size] = model = ExpectationMaximisation().update(model, statistics, {}, 0)[0]
        return [by_size[size] for size in MIXTURES]

    @cached_property
    def _shard(self) -> Shard:
        return Shard(self.data.sets)

    def features(self, example: Example) -> Features:
        return self._shard.features(example)

    def stage(self, name: str) -> RecognizerSettings:
        return cast(RecognizerSettings, self.job.stages[name])

    def criterion(self, stage: str) -> Criterion[Any]:
        return self.stage(stage).criterion

    def grammar(self, stage: str | None = None) -> Grammar:
        """The grammar that a stage trains with, or without a stage the one for decoding."""
        silence = self.job.model.silence_probability
        if stage:
            return self.data.training_grammar(self.stage(stage).language_model, silence)
        return self.data.grammar(self.job.decode.language_model, silence)

    def training(
        self,
        stage: str,
        model: GmmHmm,
        criterion: Criterion[Any] | None = None,
        examples: Sequence[Example] | None = None,
        pool: Pool | None = None,
        grammar: Grammar | None = None,
    ) -> Training:
        """Build a stage's graphs or lattices; by default as the job has it, in this process."""
        pool, criterion = pool or InProcessPool(), criterion or self.criterion(stage)
        pool.distribute({"train": examples or self.data.sets["train"]})
        grammar = grammar or self.grammar(stage)
        space = Space(grammar, model.topology)
        searching = timed(lambda: supervising.supervise(pool, criterion, model, space))
        optimizer = self.stage(stage).optimizer
        assert isinstance(optimizer, Optimizer)
        return Training(pool, criterion, optimizer, model, searching.seconds)


def sized(work: str, model: GmmHmm) -> str:
    return f"{work}, {model.num_gaussians:,} Gaussians"
