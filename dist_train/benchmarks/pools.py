"""Fresh Ray workers for each side of a comparison."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dist_train.cluster.pool import Pool
from dist_train.cluster.ray_session import local_ray


@contextmanager
def idle_pools(workers: int) -> Iterator[Callable[[int], Pool]]:
    """Yield a maker of pools, `workers` in all. They take turns, so may outnumber the cores."""
    with local_ray(workers):
        from dist_train.cluster.placement import Placer  # Ray must be imported by its session
        from dist_train.cluster.ray_pool import RayPool

        placer = Placer("cpu", gpus=0, waits=False, watches=False)
        yield lambda count: RayPool.start(placer, count)
