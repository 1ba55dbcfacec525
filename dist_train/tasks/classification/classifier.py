"""A classifier's model directory: all that labelling audio needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from dist_train.common import storage
from dist_train.common.errors import Problems
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.results import DecodingResult, Transcribed
from dist_train.frontend.caching import normalisation_groups
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.settings import FrontEndSettings
from dist_train.graphs.warping import warp
from dist_train.models.prototypes import Prototypes
from dist_train.tasks.recognition.recognizer import PARAMETERS_FILE

VERSION, CLASSIFIER_FILE = 1, "classifier.json"


def too_short(states: int) -> str:
    return f"has fewer frames than a class has states (classifier.states = {states})"


@dataclass(frozen=True)
class Classifier:
    has_times: ClassVar[bool] = False

    frontend: FrontEndSettings
    labels: list[str]
    model: Prototypes

    def transcribe(self, utterances: Sequence[Utterance], problems: Problems) -> Transcribed:
        """Label each usable utterance. A label's score is minus its distance per frame."""
        model, states = self.model, self.model.vectors.shape[1]
        learned = self.frontend.with_weights(model.filters.matrices[0]) if model.filters else None
        extractor = Extractor(learned or self.frontend)
        recordings = {utterance.id: utterance.recording for utterance in utterances}
        for group in normalisation_groups(utterances, self.frontend):
            for row in extractor.rows(group, problems):
                if row.problem or len(row.features) < states:
                    problems.add(recordings[row.id], row.problem or too_short(states))
                    continue
                features = row.features.astype(np.float64)
                distances = warp(features, model.vectors, model.norms).distances / len(features)
                order = np.argsort(distances, kind="stable")
                yield row.id, _ranked([([self.labels[i]], -float(distances[i])) for i in order])

    def save(self, folder: Path) -> None:
        settings = {"frontend": self.frontend.model_dump(mode="json"), "labels": self.labels}
        with storage.replacing(folder) as scratch:
            storage.write_json(scratch / CLASSIFIER_FILE, VERSION, settings)
            storage.write_arrays(scratch / PARAMETERS_FILE, VERSION, {}, self.model.to_arrays())
            if self.model.filters:
                self.model.filters.export(self.frontend, scratch)

    @classmethod
    def load(cls, folder: Path) -> "Classifier":
        settings = storage.read_json(folder / CLASSIFIER_FILE, VERSION)
        _, arrays = storage.read_arrays(folder / PARAMETERS_FILE, VERSION)
        with storage.reading(folder):
            frontend = FrontEndSettings(**settings["frontend"])
            return cls(frontend, settings["labels"], Prototypes.from_arrays(arrays))


def _ranked(labels: list[tuple[list[str], float]]) -> DecodingResult:
    return DecodingResult(lambda: labels[0][0], lambda count: labels[:count])
