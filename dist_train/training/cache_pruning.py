"""Listing and pruning what jobs leave in a feature store and in the user's cache."""

import json
import math
import os
import re
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pydantic import ByteSize, TypeAdapter, ValidationError

from dist_train.common.cache_use import FEATURES, NETWORKS, last_use, leased_since, user_cache
from dist_train.common.errors import Problems, UserError
from dist_train.common.storage import SIGNS_OF_DAMAGE
from dist_train.common.uris import is_uri
from dist_train.corpus import digests, store

DAY = 86400
CLOCK_SLACK = 60  # seconds by which the clock of a job's worker may be behind its driver's

KEY = "[0-9a-f]{32}"
STORE_NAMES = {
    "features": rf"{KEY}\.arrow",
    "spectra": rf"{KEY}\.spectra\.arrow",
    "digests": KEY + re.escape(digests.SUFFIX),
}
NETWORK_NAMES = {"networks": rf"v\d+-{KEY}"}
UNFINISHED = "unfinished"  # the kind of what a killed process was writing


class Item(NamedTuple):
    """A file of a store, or the folder of a network."""

    kind: str
    path: Path
    size: int  # bytes
    used: float  # when it last was
    in_use: bool = False  # a running job may need it


class Rule(NamedTuple):
    """What to prune: all that is unused for `days`, and then the oldest, down to `size` bytes."""

    days: float = math.inf
    size: float = math.inf


def read_rule(days: float | None, size: str | None, everything: bool) -> Rule:
    if everything == (days is not None or size is not None):
        raise UserError("say what to prune: --older-than, --max-size or both; or else --all")
    if days is not None and not days >= 0:
        raise UserError(f"--older-than: should be a number of days, from 0 (got {days:g})")
    try:
        most = math.inf if size is None else TypeAdapter(ByteSize).validate_python(size)
    except ValidationError:
        most = -1
    # Pydantic would read "1,5GB" as one byte.
    if most < 0 or (size and not re.fullmatch(r"\d*\.?\d+ ?[A-Za-z]*", size)):
        raise UserError(f"--max-size: should be like 500MB or 20GiB (got '{size}')")
    return Rule(days=-math.inf) if everything else Rule(math.inf if days is None else days, most)


def shown_size(size: int) -> str:
    return ByteSize(size).human_readable(decimal=True, separator=" ")


def cache_folders(named_store: str | None) -> tuple[Path, Path | None]:
    """The store to look at, and the folder of networks unless a store is named."""
    if named_store is None:
        return user_cache(FEATURES), user_cache(NETWORKS)
    if is_uri(named_store):
        raise UserError(
            f"{named_store}: only a folder can be listed or pruned; "
            "give a bucket a rule for expiry instead"
        )
    if not (named_store and (folder := Path(named_store).expanduser()).is_dir()):
        raise UserError(f"{named_store}: no such folder")
    return folder, None


def list_cache(features: Path, networks: Path | None) -> list[Item]:
    """The items that dist-train wrote, with the longest unused first. Other files are left out."""
    parts = list(_items(features, STORE_NAMES))
    # A job notes its use of every part when it starts.
    if (since := leased_since(features)) is not None:
        parts = [each._replace(in_use=each.used >= since - CLOCK_SLACK) for each in parts]
    # A job has its networks mapped, and compiles any again that it misses.
    others = _items(networks, NETWORK_NAMES) if networks else ()
    return sorted([*parts, *others], key=lambda each: (each.used, each.path))


def outdated(items: Sequence[Item], rule: Rule) -> list[Item]:
    """Those of the items of `list_cache` that the rule asks to remove, in use or not."""
    left, oldest, chosen = sum(each.size for each in items), time.time() - rule.days * DAY, []
    for item in items:
        if item.used < oldest or left > rule.size:
            chosen.append(item)
            left -= 0 if item.in_use else item.size
    return chosen


def remove(items: Sequence[Item], problems: Problems) -> list[Item]:
    """Delete and return the items that are not in use, and have not been used since listing."""
    removed = []
    for item in (each for each in items if not each.in_use):
        try:
            files = _files(item.path)
            if max(map(last_use, files.values()), default=0) > item.used:
                continue
            for path in files:
                path.unlink()
            if item.path.is_dir():
                item.path.rmdir()
                item.path.with_suffix(".lock").unlink(missing_ok=True)
            removed.append(item)
        except FileNotFoundError:  # another pruning was quicker
            continue
        except OSError as error:
            problems.add(item.path, f"cannot be removed: {error.strerror}")
    return removed


def _items(folder: Path, names: dict[str, str]) -> Iterator[Item]:
    patterns = names | {UNFINISHED: rf"\.({'|'.join(names.values())})\.{KEY}\.(partial|old)"}
    for path in folder.iterdir() if folder.is_dir() else ():
        kind = next((k for k, own in patterns.items() if re.fullmatch(own, path.name)), None)
        with suppress(*SIGNS_OF_DAMAGE):  # it has gone, or cannot be told to be ours
            if kind and _is_ours(path, kind, in_folders=names is NETWORK_NAMES):
                files = _files(path).values()
                used = max(map(last_use, files), default=path.stat().st_mtime)
                # Its writer may still be at work.
                fresh = kind == UNFINISHED and used > time.time() - DAY
                yield Item(kind, path, sum(each.st_size for each in files), used, fresh)


def _files(path: Path) -> dict[Path, os.stat_result]:
    return {each: each.lstat() for each in (path.iterdir() if path.is_dir() else [path])}


def _is_ours(path: Path, kind: str, in_folders: bool) -> bool:
    """Whether the content is what the name suggests. Stored lattices, too, are named like parts."""
    status = path.lstat()
    if in_folders:
        return stat.S_ISDIR(status.st_mode) and all(
            each.suffix == ".npy" and each.is_file() for each in path.iterdir()
        )
    if not stat.S_ISREG(status.st_mode) or kind == UNFINISHED:
        return stat.S_ISREG(status.st_mode)
    with open(path, "rb", opener=_unnoticed) as file:
        if kind == "digests":
            content = json.load(file)
            return bool(content["version"] <= digests.VERSION and "digests" in content)
        schema = pa.ipc.open_file(file).schema
        is_part = schema.names[: len(store.COLUMNS)] == store.COLUMNS
        return is_part and int(schema.metadata[b"version"]) <= store.VERSION


def _unnoticed(path: str, flags: int) -> int:
    """Open a file so that reading it does not count as a use, where the system allows that."""
    try:
        return os.open(path, flags | getattr(os, "O_NOATIME", 0))
    except PermissionError:  # only its owner may ask for that
        return os.open(path, flags)
