"""Filling the feature store, one part at a time, without computing anything twice."""

from collections.abc import Sequence
from typing import TypeAlias

from dist_train.common.arrays import grouped
from dist_train.common.errors import NewerFormatError, Problems, UserError
from dist_train.common.storage import fingerprint
from dist_train.common.uris import inside, note_use
from dist_train.corpus import store
from dist_train.corpus.digests import remembered_digests
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.settings import FrontEndSettings

Utterances: TypeAlias = list[Utterance]  # normalised together

RECIPE = 2  # raise it when the same audio and settings would give other features
PART_UTTERANCES = 64


def normalisation_groups(
    utterances: Sequence[Utterance], settings: FrontEndSettings
) -> list[Utterances]:
    by_speaker = settings.normalise == "speaker"
    return list(grouped(utterances, lambda each: each.speaker if by_speaker else each.id).values())


def plan_parts(
    utterances: Sequence[Utterance], settings: FrontEndSettings
) -> list[list[Utterances]]:
    """Pack whole groups into parts, in a way that does not depend on the workers."""
    parts: list[list[Utterances]] = []
    for group in normalisation_groups(utterances, settings):
        if not parts or sum(map(len, parts[-1])) >= PART_UTTERANCES:
            parts.append([])
        parts[-1].append(group)
    return parts


def fill_part(
    groups: list[Utterances], settings: FrontEndSettings, folder: str, with_spectra: bool = False
) -> dict[str, store.Entry]:
    """Make what the store does not have whole, and return the part's entries by utterance id."""
    key = _key(groups, settings, folder)
    entries = _filled(inside(folder, f"{key}.arrow"), groups, settings, spectra=False)
    if with_spectra:
        _filled(path := inside(folder, f"{key}.spectra.arrow"), groups, settings, spectra=True)
        for group in groups:
            first = entries[group[0].id].row
            source = store.Spectra(path, range(first, first + len(group)), settings)
            entries |= {each.id: entries[each.id]._replace(spectra=source) for each in group}
    return entries


def _filled(
    path: str, groups: list[Utterances], settings: FrontEndSettings, spectra: bool
) -> dict[str, store.Entry]:
    note_use(path)
    try:
        return store.read_entries(path)
    except NewerFormatError:
        raise
    except UserError:
        pass  # missing or damaged; a store is a cache
    extractor, problems = Extractor(settings, for_job=True), Problems()
    extract = extractor.spectra_rows if spectra else extractor.rows
    rows = [row for group in groups for row in extract(group, problems)]
    problems.raise_if_any()
    store.write_part(path, rows, settings.bins if spectra else settings.dimensions)
    return store.read_entries(path)


def _key(groups: list[Utterances], settings: FrontEndSettings, folder: str) -> str:
    """A hash of all that the features depend on, the audio's bytes included."""
    found = remembered_digests((each.recording for group in groups for each in group), folder)
    digests = {recording: [digest, recording.channel] for recording, digest in found.items()}
    audio = [
        [(u.id, digests[u.recording], u.start, u.end, u.speed) for u in group] for group in groups
    ]
    versions = (store.VERSION, RECIPE)
    return fingerprint({"versions": versions, "settings": settings.model_dump(), "audio": audio})
