"""Everything that training needs to go on exactly where it stopped."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

from dist_train.common.storage import Arrays, group, joined, read_arrays, reading, write_arrays
from dist_train.corpus.utterance import Skip
from dist_train.models.gmm_hmm import GmmHmm

VERSION = 1
MODELS = ("model", "supervisor", "best")


@dataclass(frozen=True)
class DevScore:
    error: float  # what selection minimises
    metrics: dict[str, float]
    tuned: dict[str, float]  # the settings that were chosen on dev for this score


@dataclass(frozen=True)
class Record:
    """The measures of one iteration's model. Iteration 0 is the stage's starting model."""

    objective: float  # per training frame; for a detector, per utterance
    dev: DevScore
    gaussians: int
    seconds: float


@dataclass
class Checkpoint:
    model: GmmHmm  # the next to be measured
    supervisor: GmmHmm  # the one that made the current lattices
    best: GmmHmm
    memory: Arrays = field(default_factory=dict)  # the optimiser's
    history: list[Record] = field(default_factory=list)
    skips: list[Skip] = field(default_factory=list)  # in the latest iteration

    @classmethod
    def starting_from(cls, model: GmmHmm) -> "Checkpoint":
        return cls(model, model, model)

    @property
    def best_iteration(self) -> int:
        """The lowest dev error; of equals the latest, which fits the training data better."""
        return min(reversed(range(len(self.history))), key=lambda i: self.history[i].dev.error)

    def save(self, path: Path) -> None:
        models = {name: getattr(self, name).to_arrays() for name in MODELS}
        arrays = joined(models | {"memory": self.memory})
        header = {"history": [asdict(record) for record in self.history], "skips": self.skips}
        write_arrays(path, VERSION, header, arrays)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        header, arrays = read_arrays(path, VERSION)
        with reading(path):
            model, supervisor, best = (GmmHmm.from_arrays(group(arrays, name)) for name in MODELS)
            history = [Record(**row | {"dev": DevScore(**row["dev"])}) for row in header["history"]]
            skips = [Skip(*skip) for skip in header["skips"]]
        return cls(model, supervisor, best, group(arrays, "memory"), history, skips)
