"""What every benchmark is given, and what it returns."""

from dataclasses import dataclass, field
from pathlib import Path

from dist_train.common.storage import Json
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.job import Job
from dist_train.experiments.names import MODEL_FOLDER
from dist_train.experiments.progress import Report
from dist_train.experiments.run import run_job


@dataclass(frozen=True)
class Bench:
    corpus: Path
    folder: Path  # for models and made-up data, which a later run uses again
    report: Report

    def trained(self, job: Job | ClassifierJob, stage: str) -> Path:
        """The stage's model directory."""
        run_job(job.up_to(stage), self.folder / job.name, report=self.report)
        return self.folder / job.name / stage / MODEL_FOLDER


@dataclass(frozen=True)
class Row:
    work: str
    figure: float | None  # None if a peer is not installed
    unit: str
    target: float
    at_most: bool = False
    details: Json = field(default_factory=dict)  # the measurements behind the figure

    @property
    def holds(self) -> bool | None:
        if self.figure is None:
            return None
        return self.figure <= self.target if self.at_most else self.figure >= self.target
