"""A spotter's detections in one set, judged and stored, so that any threshold can be read off."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common import names
from dist_train.common.storage import Json, read_arrays, reading, write_arrays
from dist_train.tasks.spotting.metrics import (
    Trials,
    joined,
    spotting_metrics,
    term_counts,
    term_weighted_value,
)

SPOTS = "spots.npz"  # after "SPLIT."


class Spots(NamedTuple):
    utterances: list[str]
    keywords: list[str]
    trials: Trials  # the threshold is subtracted from the scores, so that folds can be compared
    valued: NDArray[np.bool_]  # which detections are accepted for the term-weighted value

    def metrics(self, beta: float, keyword: int | None = None) -> dict[str, float]:
        trials, valued = self.trials, self.trials.only(self.valued)
        if keyword is not None:
            trials, valued = trials.of_keyword(keyword), valued.of_keyword(keyword)
        value = term_weighted_value(term_counts(valued).sum(axis=0), beta)
        return spotting_metrics(trials, 0.0) | {"twv": float(value)}

    def save(self, folder: Path, split: str) -> None:
        header = {"utterances": self.utterances, "keywords": self.keywords}
        arrays = self.trials._asdict() | {"valued": self.valued}
        write_arrays(folder / f"{split}.{SPOTS}", names.VERSION, header, arrays)

    @classmethod
    def load(cls, folder: Path, split: str) -> "Spots":
        header, arrays = read_arrays(path := folder / f"{split}.{SPOTS}", names.VERSION)
        with reading(path):
            trials = Trials(*(arrays[name] for name in Trials._fields))
            return cls(header["utterances"], header["keywords"], trials, arrays["valued"])


def pooled(parts: Sequence[Spots]) -> Spots:
    return Spots(
        [key for part in parts for key in part.utterances],
        parts[0].keywords,
        joined([part.trials for part in parts]),
        np.concatenate([part.valued for part in parts]),
    )


def stored_scores(by_split: Mapping[str, Spots], beta: float) -> Json:
    """The keys of a spotter's result that hold its scores: of each set, and of each keyword."""
    keywords = {
        word: {split: spots.metrics(beta, index) for split, spots in by_split.items()}
        for index, word in enumerate(by_split["dev"].keywords)
    }
    overall = {split: spots.metrics(beta) for split, spots in by_split.items()}
    return {**overall, "keywords": keywords}
