"""What pruning needs to know of a cache: when each file was last used, and which jobs run."""

import os
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock
import platformdirs

FEATURES, NETWORKS = "features", "networks"  # the folders of the user's cache
LEASE = re.compile(r"\.in-use-since-(\d+)-[0-9a-f]{32}")  # an empty file, which its job locks


def user_cache(name: str) -> Path:
    return platformdirs.user_cache_path("dist-train") / name


def note_use(path: Path) -> None:
    """Set the time of access, which many file systems do not keep by themselves."""
    with suppress(OSError):  # it is missing, read-only, or another user's
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def last_use(status: os.stat_result) -> float:
    return max(status.st_atime, status.st_mtime)


@contextmanager
def leased(folder: Path) -> Iterator[Path | None]:
    """Announce that a job uses this folder. Yield the file that says so, if it can be written."""
    path = folder / f".in-use-since-{int(time.time())}-{uuid.uuid4().hex}"
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # it is read-only, or has no locks
            folder.mkdir(parents=True, exist_ok=True)
            path.touch()
            stack.callback(_remove, path)
            stack.enter_context(filelock.FileLock(path, thread_local=False))
        yield path if path.exists() else None


def leased_since(folder: Path) -> float | None:
    """When the oldest job started that still uses this folder. A killed job's lease is removed."""
    starts = []
    for path in folder.glob(".in-use-since-*"):
        if found := LEASE.fullmatch(path.name):
            try:
                with filelock.FileLock(path, blocking=False):
                    _remove(path)
            except (OSError, NotImplementedError):  # it is held, or there is no telling
                starts.append(float(found[1]))
    return min(starts, default=None)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
