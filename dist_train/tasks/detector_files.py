"""Detectors in a model directory: they share its recognizer, or each has one in a subfolder."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from dist_train.common import storage
from dist_train.common.errors import UserError
from dist_train.tasks.detection import Bias, Detector
from dist_train.tasks.recognizer import DETECTORS_FILE, Recognizer

VERSION = 1
SHARED = "."


def folder_name(index: int, name: str) -> str:
    """Numbered, as names may differ only in case or in what a file's name cannot hold."""
    return f"{index + 1:02}-{re.sub(r'[^A-Za-z0-9_]', '_', name)[:40]}"


def save_detectors(folder: Path, detectors: Sequence[Detector], shared: bool) -> None:
    places = [SHARED if shared else folder_name(i, each.name) for i, each in enumerate(detectors)]
    listing = [
        {"name": each.name, "phones": each.phones, "bias": each.bias._asdict(), "model": place}
        for each, place in zip(detectors, places, strict=True)
    ]
    with storage.replacing(folder) as scratch:
        for place, detector in dict(zip(places, detectors, strict=True)).items():
            detector.recognizer.save(scratch / place)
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
