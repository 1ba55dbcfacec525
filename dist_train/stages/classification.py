"""Classification of whole tokens by prototypes: its job, its stage and its result."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from dist_train.cluster.pool import Pool
from dist_train.cluster.shard import Shard, count_frames
from dist_train.common import names
from dist_train.common.errors import UserError
from dist_train.common.progress import Report
from dist_train.common.storage import Json
from dist_train.config.job import Cost, Job
from dist_train.config.stage import StageSettings, criterion_name
from dist_train.corpus.reading import Corpus, read_classes, read_corpus
from dist_train.corpus.transcripts import write_trn
from dist_train.criteria.prototype import AnyTokenCriterion, KMeans
from dist_train.frontend.compiled import Recipe
from dist_train.models.filterbanks import Filterbanks, FilterbankSettings
from dist_train.models.prototypes import ClassifierSettings, Prototypes
from dist_train.optimizers.descent import AnyTokenOptimizer, Lloyd
from dist_train.results.result import Result
from dist_train.scoring.word_errors import total_errors
from dist_train.stages.base import Task, TrainedStage
from dist_train.stages.estimate import PROCESS
from dist_train.stages.evaluation import Transcripts, write_references
from dist_train.tasks.classification.classifier import Classifier, too_short
from dist_train.tasks.classification.reports import REPORTS, write_confusions
from dist_train.tasks.classification.segments import SegmentSettings, cut_segments, load_aligner
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.dataset import Dataset
from dist_train.training.loop import Trainer
from dist_train.training.prototype_trainer import (
    DescentTrainer,
    KMeansTrainer,
    Reader,
    classify,
    first_prototypes,
)
from dist_train.training.store_filling import Entries

log = logging.getLogger(__name__)

METRIC = "error"
SECONDS_PER_FRAME = 5e-6  # of one pass; a guess


class ClassifierStageSettings(StageSettings):
    noun: ClassVar[str] = "a classifier"
    usual_optimizers: ClassVar[dict[str, str]] = {"kmeans": "lloyd", "": "gpd"}

    criterion: AnyTokenCriterion
    optimizer: AnyTokenOptimizer

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        criterion, usual = self.criterion.name, self.usual_optimizers
        if self.optimizer.name != (needed := usual.get(criterion, usual[""])):
            raise ValueError(f"'{self.optimizer.name}' cannot train '{criterion}'; use '{needed}'")
        if criterion == "kmeans" and self.start is not None:
            raise ValueError("'kmeans' makes a new model, so it has no start")
        if criterion != "kmeans" and self.start is None:
            raise ValueError(f"'{criterion}' needs start = the name of a 'kmeans' stage")
        return self


class ClassifierJob(Job):
    classifier: ClassifierSettings = ClassifierSettings()
    segments: SegmentSettings | None = None

    @classmethod
    def claims(cls, tables: Json) -> bool:
        """The [classifier] table may be left out, but not the k-means stage."""
        stages = tables["stages"].values() if isinstance(tables.get("stages"), dict) else ()
        criteria = [criterion_name(stage) for stage in stages if isinstance(stage, dict)]
        return "classifier" in tables or "kmeans" in criteria

    def uses_of_audio(self) -> dict[str, object]:
        return super().uses_of_audio() | {"[segments]": self.segments}

    def read_corpus(self) -> Corpus:
        if self.segments:
            load_aligner(self.segments)
        return (read_corpus if self.segments else read_classes)(self.corpus)

    def fill_store(
        self, corpus: Corpus, store: str, pool: Pool, out: Path, report: Report
    ) -> tuple[Corpus, Entries]:
        if self.segments:
            corpus = cut_segments(corpus, self.corpus, self.segments, pool.map, out, report)
        corpus, entries = super().fill_store(corpus, store, pool, out, report)
        for key, entry in entries.items():
            if entry.frames < self.classifier.states and not entry.problem:
                entries[key] = entry._replace(problem=too_short(self.classifier.states))
        return corpus, entries

    def estimate(self, data: Dataset) -> Cost:
        frames = sum(map(count_frames, data.sets.values()))
        passes = sum(stage.iterations + 2 for stage in self.stages.values())
        return Cost(SECONDS_PER_FRAME * frames * passes, PROCESS)

    @model_validator(mode="after")
    def _check_normalisation(self) -> Self:
        if self.learns_filters and self.frontend.normalise == "speaker":
            raise ValueError(
                "frontend.normalise: a classifier learns filters token by token, so it cannot "
                "normalise over a speaker; use 'utterance' or 'none'"
            )
        return self


class ClassifierResult(Result):
    size_key: ClassVar[str] = "prototypes"
    baseline_criterion: ClassVar[str] = "kmeans"
    reports: ClassVar[tuple[str, ...]] = REPORTS

    size: int = Field(ge=1, alias="prototypes")

    @classmethod
    def claims(cls, stored: Json) -> bool:
        return cls.size_key in stored

    def write_reports(self, folder: Path, start: Result | None) -> None:
        write_confusions(folder)


class ClassifierStage(TrainedStage[ClassifierJob, ClassifierStageSettings, Prototypes]):
    settings_type = ClassifierStageSettings
    result_type = ClassifierResult
    model_type = Prototypes
    metric = METRIC

    def set_up(self) -> None:
        self.data = self.context.sharded(self.context.data)
        self._whole = self.context.once(Shard, lambda: Shard(self.data.sets))
        self._labels = self.context.once("labels", lambda: _trained_labels(self.job, self.data))
        label_ids = {label: index for index, label in enumerate(self._labels)}
        self._reader = Reader(label_ids, Recipe.of(self.job.frontend))

    def first_checkpoint(self) -> Checkpoint[Prototypes]:
        stage = self.settings
        if stage.start is None:
            model = first_prototypes(self._whole, self._labels, self.job.classifier)
        else:
            model = Classifier.load(self.start_model).model
        if stage.optimizer.learns_filters:
            offset = (stage.filterbank or FilterbankSettings()).offset
            had = model.filters or Filterbanks.first(self.job.frontend, 0, offset, np.empty(0))
            had = had._replace(offset=offset) if stage.filterbank else had
            model = replace(model, filters=had if stage.learns_shapes else had.freed())
        return Checkpoint.starting_from(model)

    def trainer(self, model: Prototypes) -> Trainer[Prototypes]:
        criterion, optimizer = self.settings.criterion, self.settings.optimizer
        if isinstance(criterion, KMeans) or isinstance(optimizer, Lloyd):
            return KMeansTrainer(self.pool, self._reader)
        measure, seed = criterion.compiled, self.job.classifier.seed
        return DescentTrainer(self.pool, self._reader, measure, optimizer, self._whole, seed)

    def score_dev(self, model: Prototypes) -> DevScore:
        _, metrics = self._classify("dev", model)
        return DevScore(metrics[METRIC], metrics, {})

    def save_best(self, state: Checkpoint[Prototypes]) -> None:
        Classifier(self.job.frontend, self._labels, state.best).save(self.model_folder)

    def score_best(self, state: Checkpoint[Prototypes]) -> Json:
        stored = {}
        for split in self.data.splits:
            hypotheses, stored[split] = self._classify(split, state.best)
            write_trn(self.folder / f"{split}.{names.HYPOTHESES}", hypotheses)
            write_references(self.data, split, self.folder)
        return stored

    def learned_filters(self) -> dict[str, Filterbanks | None]:
        return {self.name: Classifier.load(self.model_folder).model.filters}

    def _classify(self, split: str, model: Prototypes) -> tuple[Transcripts, dict[str, float]]:
        nearest = classify(self.pool, split, self._reader, model)
        hypotheses = {key: [self._labels[label]] for key, label in nearest.items()}
        return hypotheses, total_errors(self.data.references(split), hypotheses).metrics(METRIC)


def _trained_labels(job: ClassifierJob, data: Dataset) -> list[str]:
    labels = sorted(data.occurrences("train"))
    if len(labels) < 2:
        raise UserError(
            f"{job.corpus.path}: a classifier needs two classes, and training has '{labels[0]}'"
        )
    if unseen := sorted({*data.occurrences("dev"), *data.occurrences("test")} - {*labels}):
        listed = " ".join(unseen[:20])
        log.warning("%d labels are not in training, and count as errors: %s", len(unseen), listed)
    return labels


TASK = Task(ClassifierJob, (ClassifierStage,))
