"""The hits, misses and false alarms of a stage's detectors in each utterance of a set."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dist_train.common import names
from dist_train.common.arrays import Floats
from dist_train.common.storage import Json, read_arrays, reading, write_arrays
from dist_train.corpus.transcripts import WordsById
from dist_train.tasks.detection.classes import Classes
from dist_train.tasks.detection.counting import OUTCOMES, align_strings, count_outcomes
from dist_train.tasks.detection.metrics import Metric, class_summary, percentages

OUTCOMES_FILE = "outcomes.npz"  # after "SPLIT."


class Outcomes(NamedTuple):
    utterances: list[str]  # sorted
    classes: list[str]
    counts: Floats  # [utterances, classes, outcomes]

    @classmethod
    def of(cls, references: WordsById, hypotheses: WordsById, classes: Classes) -> "Outcomes":
        keys = sorted(references)
        aligned = align_strings((references[key], hypotheses[key]) for key in keys)
        counts = np.stack([count_outcomes(aligned, each) for each in classes.values()], axis=1)
        return cls(keys, list(classes), counts)

    @property
    def totals(self) -> Floats:
        return self.counts.sum(axis=0)

    def only(self, classes: Sequence[str]) -> "Outcomes":
        columns = [self.classes.index(name) for name in classes]
        return Outcomes(self.utterances, list(classes), self.counts[:, columns])

    def save(self, folder: Path, split: str) -> None:
        header = {"utterances": self.utterances, "classes": self.classes}
        counts = {"counts": self.counts.astype(np.int32)}
        write_arrays(folder / f"{split}.{OUTCOMES_FILE}", names.VERSION, header, counts)

    @classmethod
    def load(cls, folder: Path, split: str) -> "Outcomes":
        header, arrays = read_arrays(path := folder / f"{split}.{OUTCOMES_FILE}", names.VERSION)
        with reading(path):
            utterances, classes = header["utterances"], header["classes"]
            counts = arrays["counts"].reshape(len(utterances), len(classes), OUTCOMES)
        return cls(utterances, classes, counts.astype(np.float64))


def summed(parts: Sequence[Outcomes]) -> Outcomes:
    """Add up the parts' counts, over the union of their utterances and classes."""
    utterances = sorted({key for part in parts for key in part.utterances})
    classes = list(dict.fromkeys(name for part in parts for name in part.classes))
    row = {key: index for index, key in enumerate(utterances)}
    counts = np.zeros((len(utterances), len(classes), OUTCOMES))
    for part in parts:
        rows, columns = [row[key] for key in part.utterances], [*map(classes.index, part.classes)]
        counts[np.ix_(rows, columns)] += part.counts
    return Outcomes(utterances, classes, counts)


def with_scores(
    stored: Json, classes: Mapping[str, Json], by_split: Mapping[str, Outcomes], metric: Metric
) -> Json:
    """Add to a stored result the weighted scores of each set, and those of each class."""
    own = {name: dict(each) for name, each in classes.items()}
    scored = stored | {"classes": own}
    for split, outcomes in by_split.items():
        scored[split] = percentages(outcomes.totals, metric) | stored.get(split, {})
        for name, totals in zip(outcomes.classes, outcomes.totals, strict=True):
            own[name][split] = class_summary(totals, metric)
    return scored
