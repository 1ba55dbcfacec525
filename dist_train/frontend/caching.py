"""Filling the feature store, one part at a time, without computing anything twice."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from dist_train.common.errors import Problems, UserError
from dist_train.common.storage import fingerprint
from dist_train.corpus import store
from dist_train.corpus.audio import fetch
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.settings import FrontEndSettings

Group: TypeAlias = list[Utterance]  # normalised together

RECIPE = 1  # raise it when the same audio and settings would give other features
PART_UTTERANCES = 64


def normalisation_groups(
    utterances: Sequence[Utterance], settings: FrontEndSettings
) -> list[Group]:
    groups = defaultdict(list)
    for utterance in utterances:
        key = utterance.speaker if settings.normalise == "speaker" else utterance.id
        groups[key].append(utterance)
    return list(groups.values())


def plan_parts(utterances: Sequence[Utterance], settings: FrontEndSettings) -> list[list[Group]]:
    """Pack whole groups into parts, in a way that does not depend on the workers."""
    parts: list[list[Group]] = []
    for group in normalisation_groups(utterances, settings):
        if not parts or sum(map(len, parts[-1])) >= PART_UTTERANCES:
            parts.append([])
        parts[-1].append(group)
    return parts


def fill_part(
    groups: list[Group], settings: FrontEndSettings, folder: Path
) -> dict[str, store.Entry]:
    """Make the part unless the store has it whole, and return its entries by utterance id."""
    path = folder / f"{_key(groups, settings)}.arrow"
    try:
        return store.Part(path).entries()
    except UserError:
        pass  # missing or damaged; a store is a cache
    from dist_train.frontend.extraction import Extractor  # a warm store never waits for torch

    extractor, problems = Extractor(settings), Problems()
    rows = [row for group in groups for row in extractor.rows(group, problems)]
    problems.raise_if_any()
    store.write_part(path, rows, settings.dimensions)
    return store.Part(path).entries()


def _key(groups: list[Group], settings: FrontEndSettings) -> str:
    """A hash of all that the features depend on, the audio's bytes included."""
    recordings = {utterance.recording for group in groups for utterance in group}
    digests = {each: hashlib.sha256(fetch(each)).hexdigest() for each in recordings}
    audio = [
        [(u.id, digests[u.recording], u.start, u.end, u.speed) for u in group] for group in groups
    ]
    versions = (store.VERSION, RECIPE)
    return fingerprint({"versions": versions, "settings": settings.model_dump(), "audio": audio})
