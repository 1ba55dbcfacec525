"""Choosing where the workers run, and how many there are."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

from dist_train.cluster.pool import InProcessPool, Pool
from dist_train.cluster.ray_session import joined_ray, local_ray
from dist_train.common.errors import UserError

log = logging.getLogger(__name__)


@contextmanager
def open_pool(workers: int | None, address: str | None, utterances: int) -> Iterator[Pool]:
    """`workers` is 0 for this process alone, or None for one on each CPU."""
    if workers == 0:
        if address:
            raise UserError("--workers 0 runs without Ray, so it cannot have an --address")
        yield InProcessPool()
        return
    useful = max(utterances, 1)
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # or the driver's LDA varies in its last bit
        if address:
            free = stack.enter_context(joined_ray(address))
            count = min(workers or max(free, 1), useful)
            if count > free:
                raise UserError(f"{count} workers need a CPU each; the cluster has {free} free")
        else:
            cpus = _local_cpus()
            if workers and workers > cpus:
                log.warning(
                    "this machine has %d CPUs: using %d workers, not %d", cpus, cpus, workers
                )
            count = min(workers or cpus, cpus, useful)
            stack.enter_context(local_ray(count))
        from dist_train.cluster.ray_pool import RayPool  # Ray must be imported by its session

        yield RayPool(count)


def _local_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
