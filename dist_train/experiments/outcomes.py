"""The hits, misses and false alarms of a stage's detectors in each utterance of a set."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.common.storage import Json, read_arrays, reading, write_arrays
from dist_train.experiments import names
from dist_train.scoring.detection import OUTCOMES
from dist_train.scoring.metrics import Metric, class_summary, percentages


class Outcomes(NamedTuple):
    utterances: list[str]  # sorted
    classes: list[str]
    counts: Floats  # [utterances, classes, outcomes]

    @property
    def totals(self) -> Floats:
        return self.counts.sum(axis=0)

    def only(self, classes: Sequence[str]) -> "Outcomes":
        columns = [self.classes.index(name) for name in classes]
        return Outcomes(self.utterances, list(classes), self.counts[:, columns])

    def save(self, folder: Path, role: str) -> None:
        header = {"utterances": self.utterances, "classes": self.classes}
        counts = {"counts": self.counts.astype(np.int32)}
        write_arrays(folder / f"{role}.{names.OUTCOMES}", names.VERSION, header, counts)

    @classmethod
    def load(cls, folder: Path, role: str) -> "Outcomes":
        header, arrays = read_arrays(path := folder / f"{role}.{names.OUTCOMES}", names.VERSION)
        with reading(path):
            utterances, classes = header["utterances"], header["classes"]
            counts = arrays["counts"].reshape(len(utterances), len(classes), OUTCOMES)
        return cls(utterances, classes, counts.astype(np.float64))


def summed(parts: Sequence[Outcomes]) -> Outcomes:
    """Over all of the parts' utterances and classes."""
    utterances = sorted({key for part in parts for key in part.utterances})
    classes = list(dict.fromkeys(name for part in parts for name in part.classes))
    row = {key: index for index, key in enumerate(utterances)}
    counts = np.zeros((len(utterances), len(classes), OUTCOMES))
    for part in parts:
        rows, columns = [row[key] for key in part.utterances], [*map(classes.index, part.classes)]
        counts[np.ix_(rows, columns)] += part.counts
    return Outcomes(utterances, classes, counts)


def with_scores(entry: Json, by_role: dict[str, Outcomes], metric: Metric) -> Json:
    """A stage's entry, with the weighted scores of each set and those of each class."""
    classes = {name: dict(own) for name, own in entry["classes"].items()}
    scored = entry | {"classes": classes}
    for role, outcomes in by_role.items():
        scored[role] = percentages(outcomes.totals, metric) | entry.get(role, {})
        for name, totals in zip(outcomes.classes, outcomes.totals, strict=True):
            classes[name][role] = class_summary(totals, metric)
    return scored
