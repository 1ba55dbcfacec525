"""Which classes a job detects, and the scoring of transcripts by those classes."""

from dataclasses import dataclass
from pathlib import Path

from dist_train.stages.base import StageContext
from dist_train.stages.detection.job import DetectionJob
from dist_train.stages.evaluation import Evaluator, Transcripts
from dist_train.tasks.detection.classes import (
    Classes,
    DetectionSettings,
    usable_classes,
)
from dist_train.tasks.detection.metrics import Metric, percentages
from dist_train.tasks.detection.outcomes import Outcomes
from dist_train.training.dataset import Dataset


@dataclass(frozen=True)
class ClassEvaluator(Evaluator):
    classes: Classes
    score: Metric

    def metrics(self, references: Transcripts, hypotheses: Transcripts) -> dict[str, float]:
        return percentages(Outcomes.of(references, hypotheses, self.classes).totals, self.score)

    def write(
        self, split: str, references: Transcripts, hypotheses: Transcripts, folder: Path
    ) -> None:
        super().write(split, references, hypotheses, folder)
        Outcomes.of(references, hypotheses, self.classes).save(folder, split)


def detected_classes(context: StageContext[DetectionJob], data: Dataset) -> Classes:
    """The classes that get a detector. They are found once, so that any warning comes once."""
    settings = context.job.detection or DetectionSettings()
    train, dev = data.occurrences("train"), data.occurrences("dev")
    return context.once(
        (detected_classes, id(data)), lambda: usable_classes(settings, data.labels, train, dev)
    )
