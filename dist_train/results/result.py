"""A stage's result, as result.json and results.json store it. A task may have a subclass."""

from pathlib import Path
from typing import ClassVar, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

from dist_train.common.storage import Json
from dist_train.corpus.settings import SPLITS

Metrics: TypeAlias = dict[str, int | FiniteFloat]  # of one set: its rates in percent, and counts
Curve: TypeAlias = list[int | float | None]  # a value for each iteration that has one

RATES = ("wer", "per", "error")  # the keys of an error rate: of words, of phones, of whole tokens


def as_error(metric: str, value: float) -> float:
    """Turn a metric into an error: an error rate stays, and a score becomes 100 minus it."""
    return value if metric in RATES else 100 - value


def shown(metric: str) -> str:
    return metric.upper() if len(metric) <= len("wer") else metric


class Result(BaseModel):
    """What a stage trained and scored. Keys that are never set are not stored."""

    model_config = ConfigDict(frozen=True, populate_by_name=True)

    size_key: ClassVar[str] = "gaussians"  # what `size` counts
    baseline_criterion: ClassVar[str] = "ml"  # the task's one that is not discriminative
    reports: ClassVar[tuple[str, ...]] = ()  # the files that `write_reports` makes
    note: ClassVar[str] = ""  # under the table of a run; results with one note share a table
    details_title: ClassVar[str] = ""

    criterion: str
    optimizer: str
    start: str | None
    metric: str = ""  # the key in `Metrics` by which dev chose
    best_iteration: int = 0
    seconds: float = 0.0
    size: int = Field(ge=0, alias="gaussians")
    weights: int = 0  # of a network, whose `size` is 0
    states: int = 0
    skipped: int = 0
    tuned: dict[str, int | float] = {}  # the settings that dev chose
    objective: Curve = []
    curves: dict[str, Curve] = {}
    train: Metrics | None = None  # the three are None under `score = false`
    dev: Metrics | None = None
    test: Metrics | None = None
    train_sample: Metrics | None = None  # its size, if `train` is of a sample
    folds: list[Json] = []  # their stored results, if this one is pooled

    @classmethod
    def claims(cls, stored: Json) -> bool:
        """Whether a stored result, which names no task, has the keys of this type."""
        return True

    def stored(self) -> Json:
        return self.model_dump(mode="json", by_alias=True, exclude_unset=True)

    @property
    def scores(self) -> dict[str, Metrics]:
        """The metrics of each set that was scored."""
        return {split: own for split in SPLITS if (own := getattr(self, split))}

    @property
    def size_name(self) -> str:
        return self.size_key.replace("gauss", "Gauss")

    @property
    def extent(self) -> int:
        """The model's Gaussians or prototypes, or a network's weights."""
        return self.size or self.weights

    @property
    def shown_size(self) -> str:
        return f"net {self.weights / 1e6:.2g}M" if self.weights else f"{self.size:.0f}"

    @property
    def dev_curve(self) -> Curve:
        return self.curves[f"dev_{self.metric}"]

    @property
    def dev_note(self) -> str:
        """The dev score, as a progress bar shows it."""
        return f"dev {shown(self.metric)} {self.dev[self.metric]:.2f}" if self.dev else "not scored"

    @property
    def discriminative(self) -> bool:
        return self.criterion != self.baseline_criterion

    def points(self) -> list[dict[str, float]]:
        """The values of each iteration, without those that it lacks."""
        errors = [None if x is None else as_error(self.metric, x) for x in self.dev_curve]
        curves = {"objective": self.objective, **self.curves, "dev_error": errors}
        return [
            {key: value for key, value in zip(curves, point, strict=True) if value is not None}
            for point in zip(*curves.values(), strict=True)
        ]

    def columns(self, mixed: bool) -> dict[str, str]:
        """The stage's cells in a run's table, by header. With `mixed`, a cell names the metric."""
        cells = {self.size_name: self.shown_size}
        cells |= {"metric": self.metric.upper()} if mixed else {}
        for split in SPLITS:
            header = split if mixed else f"{split} {shown(self.metric)}"
            cells[header] = f"{own[self.metric]:.2f}" if (own := self.scores.get(split)) else "-"
        return cells

    def details(self) -> dict[str, str]:
        """The stage's cells in a second table, whose title is `details_title`."""
        return {}

    def write_reports(self, folder: Path, start: "Result | None") -> None:
        """Write the task's own tables and plots into the stage's folder."""
