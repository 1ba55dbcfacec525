"""Telling that a recording has not changed, without reading it."""

import time

from dist_train.common.storage import fingerprint
from dist_train.corpus.utterance import Recording

SECOND = 10**9
# The steps of file systems' clocks. Within one, a file can change again and keep its times.
FINE_TICK, COARSE_TICK = SECOND // 50, 2 * SECOND


def stamp(recording: Recording) -> str:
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
    place = str(recording.path), recording.slot, recording.offset
    return fingerprint({"place": place, "file": (status.st_ino, status.st_size, times)})
