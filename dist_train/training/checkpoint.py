"""Everything that training needs to go on exactly where it stopped."""

import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Generic, NamedTuple, Protocol, Self, TypeVar, cast

from dist_train.common.storage import Arrays, group, joined, read_arrays, reading, write_arrays
from dist_train.corpus.utterance import Skip
from dist_train.models.filterbanks import Filterbanks
from dist_train.models.kinds import KINDS, USUAL_KIND, named_kind

VERSION = 2  # in 1, every iteration has a dev score
MODELS = ("model", "supervisor", "best")


class Trainable(Protocol):
    @property
    def size(self) -> int:
        """The number of Gaussians or of prototypes."""

    @property
    def num_states(self) -> int: ...

    @property
    def filters(self) -> Filterbanks | None: ...

    def has_diverged(self) -> bool: ...

    def to_arrays(self) -> Arrays: ...

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self: ...


Model = TypeVar("Model", bound=Trainable)


@dataclass(frozen=True)
class DevScore:
    error: float  # what selection minimises
    metrics: dict[str, float]
    tuned: dict[str, float]  # the settings that were chosen on dev for this score


@dataclass(frozen=True)
class IterationRecord:
    """The measures of one iteration's model. Iteration 0 is the stage's starting model."""

    objective: float  # per training frame; for a detector or a classifier's MCE, per utterance
    dev: DevScore | None  # None if dev was not decoded
    size: int
    seconds: float


class Iteration(NamedTuple, Generic[Model]):
    number: int
    model: Model  # as it was measured, before the update
    objective: float
    started: float  # by `time.perf_counter`


@dataclass
class Checkpoint(Generic[Model]):
    model: Model  # the next to be measured
    supervisor: Model  # the one that made the current lattices
    best: Model
    memory: Arrays = field(default_factory=dict)  # the optimiser's
    history: list[IterationRecord] = field(default_factory=list)
    skips: list[Skip] = field(default_factory=list)  # in the latest iteration

    @classmethod
    def starting_from(cls, model: Model) -> "Checkpoint[Model]":
        return cls(model, model, model)

    def record(self, iteration: Iteration[Model], dev: DevScore | None) -> None:
        seconds = time.perf_counter() - iteration.started
        record = IterationRecord(iteration.objective, dev, iteration.model.size, seconds)
        self.history.append(record)
        if self.best_iteration == iteration.number:
            self.best = iteration.model

    @property
    def best_iteration(self) -> int:
        """The iteration of least dev error; in a tie or with no dev, the latest: it fits best."""
        errors = {i: record.dev.error for i, record in enumerate(self.history) if record.dev}
        return min(reversed(errors), key=errors.__getitem__, default=len(self.history) - 1)

    @property
    def tuned(self) -> dict[str, float]:
        """The settings that dev chose for the best model; none if no model has been scored."""
        dev = self.history[self.best_iteration].dev
        return dev.tuned if dev else {}

    def save(self, path: Path) -> None:
        models = {name: getattr(self, name).to_arrays() for name in MODELS}
        arrays = joined(models | {"memory": self.memory})
        header = {"history": [asdict(record) for record in self.history], "skips": self.skips}
        write_arrays(path, VERSION, header | named_kind(self.model), arrays)

    @classmethod
    def load(cls, path: Path, kind: type[Model] | None = None) -> "Checkpoint[Model]":
        """Read a checkpoint. Without a `kind`, its models are the acoustic models that it names."""
        header, arrays = read_arrays(path, VERSION)
        with reading(path):
            kind = kind or cast(type[Model], KINDS[header.get("kind", USUAL_KIND)])
            model, supervisor, best = (kind.from_arrays(group(arrays, name)) for name in MODELS)
            history = [
                IterationRecord(**row | {"dev": row["dev"] and DevScore(**row["dev"])})
                for row in header["history"]
            ]
            skips = [Skip(*skip) for skip in header["skips"]]
        return cls(model, supervisor, best, group(arrays, "memory"), history, skips)
