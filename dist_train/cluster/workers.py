"""Choosing where the workers run, and how many there are."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

from dist_train.cluster.pool import ClusterSettings, InProcessPool, Pool
from dist_train.cluster.ray_session import is_connected, joined_ray, local_ray
from dist_train.common import devices
from dist_train.common.arrays import reuse_freed_memory
from dist_train.common.errors import UserError

log = logging.getLogger(__name__)


@contextmanager
def open_pool(
    workers: int | None,
    address: str | None,
    utterances: int,
    device: devices.Device = "cpu",
    settings: ClusterSettings | None = None,
) -> Iterator[Pool]:
    """Start the workers: 0 for this process alone, or None for as many as there is room for."""
    settings = settings or ClusterSettings()
    gpus = settings.gpus_per_worker if device == "cuda" else 0.0
    if workers == 0 and address:
        raise UserError("--workers 0 runs without Ray, so it cannot have an --address")
    joins = workers != 0 and (bool(address) or is_connected())
    local_gpus = _local_gpus() if gpus and not joins else 0
    if workers == 0:
        with (pool := InProcessPool(device, _local_cpus() if gpus else 1)).held:
            yield pool
        return
    reuse_freed_memory()  # for the driver's sums and updates
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # or the driver's LDA varies in its last bit
        if joins:
            room = _room(*stack.enter_context(joined_ray(address)), gpus)
            count = min(workers or max(room, 1), max(utterances, 1))
        else:
            room = _room(_local_cpus(), local_gpus, gpus)
            if workers and workers > room:
                log.warning("this machine has room for %d workers, not %d", room, workers)
            count = min(workers or room, room, max(utterances, 1))
            stack.enter_context(local_ray(_local_cpus() if gpus else count, local_gpus))
        from dist_train.cluster.placement import Placer  # Ray must be imported by its session
        from dist_train.cluster.ray_pool import RayPool

        placer = Placer(device, gpus, settings.wait_for_autoscaling and joins, watches=joins)
        if joins:
            stack.callback(placer.close)
        actors = RayPool.start(placer, count)
        stack.enter_context(actors.held)
        if joins:
            actors.check_versions()
        yield actors


def _room(cpus: float, gpus: float, gpus_each: float) -> int:
    return min(int(cpus), int(gpus) * int(1 / gpus_each)) if gpus_each else int(cpus)


def _local_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _local_gpus() -> int:
    import torch

    with devices.using("cuda"):
        devices.torch_device()  # refuses if there is none
    return torch.cuda.device_count()
