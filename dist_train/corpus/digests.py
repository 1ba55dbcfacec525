"""Remembering the digests of recordings in the store, so that unchanged audio is read once."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias

from dist_train.common import uris
from dist_train.common.errors import NewerFormatError, SurroundingsError, UserError
from dist_train.common.storage import check_version, fingerprint, reading
from dist_train.corpus.audio import digest
from dist_train.corpus.stamps import stamp
from dist_train.corpus.utterance import Recording

VERSION, SUFFIX = 1, ".digests.json"

Digests: TypeAlias = dict[str, str]  # by a recording's stamp


def remembered_digests(recordings: Iterable[Recording], folder: str) -> dict[Recording, str]:
    """The digest of each of a part's recordings. Only those are read that may have changed.

    A command's output depends on files that are unknown here, so it is hashed each time.
    So are joined clips.
    """
    stamps = {each: stamp(each) for each in dict.fromkeys(recordings)}
    places = sorted({str(each) for each in stamps})
    uri = uris.inside(folder, fingerprint({"recordings": places}) + SUFFIX)
    known = _read(uri) if any(stamps.values()) else {}
    found = {each: known.get(own) or _digest(each, own) for each, own in stamps.items()}
    if (lasting := {own: found[each] for each, own in stamps.items() if own}) != known:
        # A full store may be read-only.
        with suppress(SurroundingsError), uris.writing(uri) as file:
            file.write(json.dumps({"version": VERSION, "digests": lasting}).encode())
    return found


def _digest(recording: Recording, own_stamp: str) -> str:
    return (
        _unchanged(replace(recording, channel=None), own_stamp) if own_stamp else digest(recording)
    )


@lru_cache(maxsize=1024)
def _unchanged(recording: Recording, _stamp: str) -> str:
    """The digest of a file with this stamp. A long recording's segments lie in many parts."""
    return digest(recording)


def _read(uri: str) -> Digests:
    uris.note_use(uri)
    try:
        with reading(uri), uris.opened(uri) as file:
            content = json.loads(file.read())
            check_version(uri, content["version"], VERSION)
            return {key: own for key, own in content["digests"].items() if isinstance(own, str)}
    except NewerFormatError:
        raise
    except UserError:  # missing or damaged, which only costs the hashing
        return {}
