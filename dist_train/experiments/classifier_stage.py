"""Running one stage of a classifier: train or resume, keep the model chosen on dev, score it."""

import logging
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.cluster.shard import Shard
from dist_train.common.errors import UserError
from dist_train.common.storage import Json
from dist_train.corpus.transcripts import write_trn
from dist_train.criteria.prototype import KMeans
from dist_train.experiments import names
from dist_train.experiments.classifier_job import ClassifierJob, ClassifierStage
from dist_train.experiments.dataset import Dataset
from dist_train.experiments.evaluation import Transcripts, write_references
from dist_train.experiments.iterating import iterate, training_entry
from dist_train.experiments.progress import Report, Watch
from dist_train.experiments.stage_base import BaseRunner
from dist_train.frontend.compiled import Recipe
from dist_train.models.filterbanks import Filterbanks, FilterbankSettings
from dist_train.models.prototypes import Prototypes
from dist_train.optimizers.descent import Lloyd
from dist_train.scoring.word_errors import total_errors
from dist_train.tasks.classifier import Classifier
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.first_prototypes import first_prototypes
from dist_train.training.loop import Trainer
from dist_train.training.prototype_trainer import DescentTrainer, KMeansTrainer, Reader, classify

log = logging.getLogger(__name__)

METRIC = "error"


class ClassifierRunner(BaseRunner[ClassifierJob]):
    def __init__(
        self, job: ClassifierJob, data: Dataset, pool: Pool, out: Path, report: Report
    ) -> None:
        super().__init__(job, pool, out, report)
        self._data, self._whole, self._labels = data, Shard(data.sets), _trained_labels(job, data)
        label_ids = {label: index for index, label in enumerate(self._labels)}
        self._reader = Reader(label_ids, Recipe.of(job.frontend))
        pool.deal(data.sets)

    def _train_and_score(self, name: str, watch: Watch) -> Json:
        job, stage, folder = self._job, self._job.stages[name], self._out / name
        if (folder / names.CHECKPOINT_FILE).exists():
            state = Checkpoint.load(folder / names.CHECKPOINT_FILE, Prototypes)
        else:
            self._show(name, 0, "preparing")
            state = Checkpoint.starting_from(self._starting_model(stage))

        def keep_best() -> None:
            Classifier(job.frontend, self._labels, state.best).save(folder / names.MODEL_FOLDER)

        trainer, size = self._trainer(stage), self._data.training_size
        for _ in iterate(job, name, trainer, state, size, folder, keep_best):
            self._show_iteration(name, state, METRIC, watch)
        started, entry = time.perf_counter(), training_entry(job, name, state, METRIC)
        keep_best()
        for role in self._data.roles:
            hypotheses, entry[role] = self._scored(role, state.best)
            write_trn(folder / f"{role}.{names.HYPOTHESES}", hypotheses)
            write_references(self._data, role, folder)
        entry["seconds"] += time.perf_counter() - started
        return entry

    def _starting_model(self, stage: ClassifierStage) -> Prototypes:
        if stage.start is None:
            return first_prototypes(self._whole, self._labels, self._job.classifier)
        model = Classifier.load(self._out / stage.start / names.MODEL_FOLDER).model
        if not stage.optimizer.learns_filters:
            return model
        offset = (stage.filterbank or FilterbankSettings()).offset
        had = model.filters or Filterbanks.first(self._job.frontend, 0, offset, np.empty(0))
        had = had._replace(offset=offset) if stage.filterbank else had
        return replace(model, filters=had if stage.learns_shapes else had.freed())

    def _trainer(self, stage: ClassifierStage) -> Trainer[Prototypes, None]:
        if isinstance(stage.criterion, KMeans) or isinstance(stage.optimizer, Lloyd):
            return KMeansTrainer(self._pool, self._reader, score_dev=self._score_dev)
        own = stage.criterion.compiled, stage.optimizer, self._whole, self._job.classifier.seed
        return DescentTrainer(self._pool, self._reader, *own, score_dev=self._score_dev)

    def _score_dev(self, model: Prototypes) -> DevScore:
        _, metrics = self._scored("dev", model)
        return DevScore(metrics[METRIC], metrics, {})

    def _scored(self, role: str, model: Prototypes) -> tuple[Transcripts, dict[str, float]]:
        nearest = classify(self._pool, role, self._reader, model)
        hypotheses = {key: [self._labels[label]] for key, label in nearest.items()}
        return hypotheses, total_errors(self._data.references(role), hypotheses).metrics(METRIC)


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
