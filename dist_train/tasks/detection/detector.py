"""A detector, which is a phone recognizer of which only one class counts, and its files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dist_train.common import storage
from dist_train.common.errors import UserError
from dist_train.common.settings import Settings
from dist_train.corpus.timed import Timed
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.results import Presence
from dist_train.graphs.phone_string import PhoneString
from dist_train.models.scores import Scores
from dist_train.models.topology import state_links, state_phones
from dist_train.tasks.recognition.recognizer import Recognizer

VERSION, DETECTORS_FILE = 1, "detectors.json"
SHARED = "."


class Bias(NamedTuple):
    """What a detector adds to its class's acoustic log likelihood."""

    per_phone: float = 0.0
    per_frame: float = 0.0


class BiasSettings(Settings):
    per_phone: tuple[float, ...] = Field(
        (-20.0, -10.0, 0.0, 10.0, 20.0),
        min_length=1,
        description="Candidates to add to the class's log likelihood, once for each occurrence.",
    )
    per_frame: tuple[float, ...] = Field(
        (-1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 4.0),
        min_length=1,
        description="Candidates to add in each frame, tried with each of those.",
    )

    def candidates(self) -> list[Bias]:
        pairs = product(sorted(set(self.per_phone)), sorted(set(self.per_frame)))
        return [Bias(*pair) for pair in pairs]


@dataclass(frozen=True)
class Detector:
    name: str
    phones: tuple[str, ...]  # the recognizer's, before any folding
    recognizer: Recognizer
    bias: Bias = Bias()  # noqa: RUF009 (a tuple)

    def class_states(self) -> NDArray[np.bool_]:
        ids = [self.recognizer.grammar.lexicon.phone_ids[phone] for phone in self.phones]
        return np.isin(state_phones(self.recognizer.model.topology), ids)

    def offsets(self) -> Scores:
        """The bias as what each state adds to its unscaled scores."""
        own, opening = self.class_states(), state_links(self.recognizer.model.topology) == 0
        per_phone, per_frame = self.bias
        return Scores(np.where(own, per_frame, 0), np.where(own & opening, per_phone, 0))

    def decoder(self, unbiased: Decoder) -> Decoder:
        """Return the recognizer's decoder with this detector's bias added to the scores."""
        return unbiased if self.bias == Bias() else replace(unbiased, offsets=self.offsets())

    def detections(self, string: PhoneString, presence: Presence) -> list[Timed]:
        """List the class's occurrences, each scored by its highest posterior in any frame."""
        members = [self.recognizer.grammar.lexicon.word_ids[phone] for phone in self.phones]
        shift, found = self.recognizer.clock().shift, np.isin(string.word, members)
        spans = zip(string.boundaries[:-1][found], string.boundaries[1:][found], strict=True)
        return [
            Timed(self.name, start * shift, end * shift, presence.peak(members, start, end))
            for start, end in spans
        ]


def folder_name(index: int, name: str) -> str:
    """Name a detector's folder. It is numbered, as names may clash once they are file names."""
    return f"{index + 1:02}-{re.sub(r'[^A-Za-z0-9_]', '_', name)[:40]}"


def save_detectors(folder: Path, detectors: Sequence[Detector], shared: bool) -> None:
    paths = [SHARED if shared else folder_name(i, each.name) for i, each in enumerate(detectors)]
    listing = [
        {"name": each.name, "phones": each.phones, "bias": each.bias._asdict(), "model": path}
        for each, path in zip(detectors, paths, strict=True)
    ]
    with storage.replacing(folder) as scratch:
        for path, detector in dict(zip(paths, detectors, strict=True)).items():
            detector.recognizer.save(scratch / path)
        storage.write_json(scratch / DETECTORS_FILE, VERSION, {"detectors": listing})


def load_detectors(folder: Path) -> list[Detector]:
    if not (path := folder / DETECTORS_FILE).is_file():
        raise UserError(
            f"{folder}: holds no detectors: it has no {DETECTORS_FILE}; a job with a [detection] "
            "table keeps them in OUT/STAGE/model, for each stage that recognizes phones"
        )
    load, detectors = cache(Recognizer.load), []
    with storage.reading(path):
        for each in storage.read_json(path, VERSION)["detectors"]:
            recognizer, phones = load(folder / each["model"]), tuple(each["phones"])
            if not set(phones) <= recognizer.grammar.lexicon.word_ids.keys():
                raise ValueError(f"the model of '{each['name']}' lacks its phones")
            detectors.append(Detector(each["name"], phones, recognizer, Bias(**each["bias"])))
    return detectors
