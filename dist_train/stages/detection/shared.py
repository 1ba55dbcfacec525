"""The stage in which one phone recognizer serves as the detector of every class."""

from collections.abc import Sequence
from typing import Any

from dist_train.common.storage import Json
from dist_train.models.acoustic import AcousticModel
from dist_train.results.pooling import Folds
from dist_train.stages.base import StageContext
from dist_train.stages.detection.evaluation import ClassEvaluator, detected_classes
from dist_train.stages.detection.job import DetectionJob, SharedDetectorSettings
from dist_train.stages.detection.results import DetectionResult, pooled_classes
from dist_train.stages.evaluation import Candidate, Evaluator
from dist_train.stages.recognition import RecognizerStage
from dist_train.tasks.detection.detector import (
    Detector,
    save_detectors,
)
from dist_train.tasks.detection.metrics import FScore, Metric
from dist_train.tasks.detection.outcomes import Outcomes, with_scores
from dist_train.training.checkpoint import Checkpoint


class SharedDetectorStage(RecognizerStage[DetectionJob]):
    settings_type = SharedDetectorSettings
    result_type = DetectionResult

    @classmethod
    def claims(cls, context: StageContext[Any], name: str) -> bool:
        recognizes = RecognizerStage.claims(context, name)
        return recognizes and context.job.detects(name, context.data.lexicon)

    @property
    def score(self) -> Metric:
        return getattr(self.settings, "metric", FScore())

    def set_up(self) -> None:
        super().set_up()
        self.classes = detected_classes(self.context, self.data)
        self.metric = self.score.name if self.settings.scored else self.metric

    @property
    def language_model(self) -> str:
        """The kind of model that detectors search: a free loop, unless the job names another."""
        return "uniform" if super().language_model == "corpus" else super().language_model

    def make_evaluator(self, candidates: Sequence[Candidate]) -> Evaluator:
        classes, score = self.classes, self.score
        return ClassEvaluator(self.pool, self.data, candidates, self.metric, classes, score)

    def save_best(self, state: Checkpoint[AcousticModel]) -> None:
        best = self.best(state)
        own = [Detector(name, self.data.unfolded(v), best) for name, v in self.classes.items()]
        save_detectors(self.model_folder, own, shared=True)

    def score_best(self, state: Checkpoint[AcousticModel]) -> Json:
        stored = super().score_best(state)
        if not self.settings.scored:
            return stored
        by_split = {split: Outcomes.load(self.folder, split) for split in self.data.splits}
        classes = {name: {"phones": members} for name, members in self.classes.items()}
        return with_scores(stored, classes, by_split, self.score)

    def pooled_scores(self, folds: Folds) -> Json:
        return pooled_classes(self.name, folds, super().pooled_scores(folds), self.score)
