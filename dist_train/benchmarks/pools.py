"""Fresh Ray workers for each side of a comparison, and their memory."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dist_train.cluster.pool import Pool
from dist_train.cluster.ray_session import local_ray


@contextmanager
def idle_pools(workers: int) -> Iterator[Callable[[int], Pool]]:
    """Makes pools of this many workers in all. They may outnumber the cores, as they take turns."""
    with local_ray(workers):
        from dist_train.cluster.actors import Seating  # Ray must be imported by its session
        from dist_train.cluster.ray_pool import RayPool

        seating = Seating("cpu", gpus=0, waits=False)
        yield lambda count: RayPool(seating, seating.seats(count))


def private_gib(pool: Pool) -> float:
    return max(pool.each(lambda _: _status("RssAnon")))


def peak_gib(pool: Pool) -> float:
    """Of all that was resident, mapped files too."""
    return max(pool.each(lambda _: _status("VmHWM")))


def _status(key: str) -> float:
    found = re.search(rf"{key}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) / 2**20
