"""Remembering the digests of recordings in the store, so that unchanged audio is read once."""

import json
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import TypeAlias

from dist_train.common import uris
from dist_train.common.errors import NewerFormatError, SurroundingsError, UserError
from dist_train.common.storage import check_version, fingerprint, reading
from dist_train.corpus.audio import digest
from dist_train.corpus.utterance import Recording

VERSION, SUFFIX = 1, ".digests.json"
SECOND = 10**9
# The steps of file systems' clocks. Within one, a file can change again and keep its times.
FINE_TICK, COARSE_TICK = SECOND // 50, 2 * SECOND

Digests: TypeAlias = dict[str, str]  # by a recording's stamp


def remembered_digests(recordings: Iterable[Recording], folder: str) -> dict[Recording, str]:
    """The digest of each of a part's recordings. Only those are read that may have changed.

    A command's output depends on files that are unknown here, so it is hashed each time.
    So are joined clips.
    """
    stamps = {each: _stamp(each) for each in dict.fromkeys(recordings)}
    places = sorted({str(each) for each in stamps})
    uri = uris.inside(folder, fingerprint({"recordings": places}) + SUFFIX)
    known = _read(uri) if any(stamps.values()) else {}
    found = {each: known.get(stamp) or digest(each) for each, stamp in stamps.items()}
    if (lasting := {stamp: found[each] for each, stamp in stamps.items() if stamp}) != known:
        # A full store may be read-only.
        with suppress(SurroundingsError), uris.writing(uri) as file:
            file.write(json.dumps({"version": VERSION, "digests": lasting}).encode())
    return found


def _stamp(recording: Recording) -> str:
    """A hash that any later change to the file alters. It is empty if there can be none."""
    if recording.command or recording.followed_by:
        return ""
    try:
        now, status = time.time_ns(), recording.path.stat()
    except OSError:  # reading it reports the cause
        return ""
    # A copy can bring an old time of modification along, but not an old time of change.
    times = status.st_mtime_ns, status.st_ctime_ns
    if any(abs(now - each) < (FINE_TICK if each % SECOND else COARSE_TICK) for each in times):
        return ""
    place = str(recording.path), recording.slot
    return fingerprint({"place": place, "file": (status.st_ino, status.st_size, times)})


def _read(uri: str) -> Digests:
    uris.note_use(uri)
    try:
        with reading(uri), uris.opened(uri) as file:
            content = json.loads(file.read())
            check_version(uri, content["version"], VERSION)
            return {stamp: own for stamp, own in content["digests"].items() if isinstance(own, str)}
    except NewerFormatError:
        raise
    except UserError:  # missing or damaged, which only costs the hashing
        return {}
