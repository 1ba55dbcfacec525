"""Large networks on disk: built once on a machine, and mapped into memory by all its workers."""

import logging
from collections.abc import Callable
from pathlib import Path

import filelock
import numpy as np

from dist_train.common.cache_use import NETWORKS, note_use, user_cache
from dist_train.common.errors import UserError
from dist_train.common.storage import reading, replacing
from dist_train.decoding.network import Network

log = logging.getLogger(__name__)

VERSION = 1  # of the arcs and their order; it is in every key, so also in those of stored lattices


def cached_network(key: str, compile_it: Callable[[], Network]) -> Network:
    """The network stored under `key`. One that is missing or damaged is compiled and stored."""
    folder = user_cache(NETWORKS) / f"v{VERSION}-{key}"
    note_use(folder / "arcs.npy")
    if (network := _mapped(folder)) is not None:
        return network
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder.with_suffix(".lock")):  # the other workers wait for this one
            if _mapped(folder) is None:
                network = compile_it()
                _store(network, folder)
    except (OSError, UserError) as error:
        log.warning("the search's network cannot be cached, so each run compiles it: %s", error)
    return _mapped(folder) or network or compile_it()


def _store(network: Network, folder: Path) -> None:
    with replacing(folder) as scratch:
        scratch.mkdir()
        for name, array in network._asdict().items():
            np.save(scratch / f"{name}.npy", array, allow_pickle=False)


def _mapped(folder: Path) -> Network | None:
    # Copy-on-write, because numba would compile every kernel again for read-only arrays.
    try:
        with reading(folder):
            arrays = [np.load(folder / f"{name}.npy", mmap_mode="c") for name in Network._fields]
    except UserError:
        return None
    return Network(*map(np.asarray, arrays))
