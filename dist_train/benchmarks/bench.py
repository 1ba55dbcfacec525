"""What every benchmark is given, and what it returns."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from dist_train.benchmarks.recipe.steps import Step
from dist_train.benchmarks.recipe.subject import Recipe
from dist_train.benchmarks.subject import Subject
from dist_train.common.names import MODEL_FOLDER
from dist_train.common.progress import Report
from dist_train.common.storage import Json
from dist_train.config.job import Job
from dist_train.experiments.run import run_job


@dataclass(frozen=True)
class Bench:
    corpus: Path
    folder: Path  # for models and made-up data, which a later run uses again
    report: Report
    job_file: Path  # of the recipe
    kaldi: Path | None = None  # a checkout, whose scripts run the peer's recipe
    resumes: bool = False  # whether that keeps the steps that an earlier run finished

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.job_file, self.corpus, self.folder / "recipe" / "dist-train")

    @cached_property
    def subject(self) -> Subject:
        return Subject.of(self.corpus, self.folder, self.report)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        with TemporaryDirectory(dir=self.folder) as folder:
            yield Path(folder)

    def trained(self, job: Job, stage: str) -> Path:
        """Train a job as far as `stage`, and return that stage's model directory."""
        run_job(job.up_to(stage), self.folder / job.name, report=self.report)
        return self.folder / job.name / stage / MODEL_FOLDER


@dataclass(frozen=True)
class Measurement:
    work: str
    figure: float | None  # None if a peer is not installed
    unit: str
    target: float | None  # None for a projection
    at_most: bool = False
    details: Json = field(default_factory=dict)  # the measurements behind the figure
    agrees: bool = True  # whether both sides gave the same answer
    steps: Mapping[str, Sequence[Step]] = field(default_factory=dict)  # of a recipe, by side

    @property
    def holds(self) -> bool | None:
        if self.figure is None or self.target is None:
            return None
        reached = self.figure <= self.target if self.at_most else self.figure >= self.target
        return reached and self.agrees

    @property
    def verdict(self) -> str:
        if self.figure is None:
            return "not run"
        if not self.agrees:
            return "answers differ"
        return {True: "met", False: "missed", None: "projected"}[self.holds]
