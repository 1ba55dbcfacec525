"""Finding a place on the cluster for each worker, at the start and after a death."""

import logging
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import ray
from ray.util.placement_group import PlacementGroup, placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from dist_train.cluster.worker import Worker
from dist_train.common.code_version import code_digest
from dist_train.common.devices import Device
from dist_train.common.errors import SurroundingsError

log = logging.getLogger(__name__)

PATIENCE, BRIEFLY = 10.0, 2.0  # seconds, for resources that should be free already


class Placement(NamedTuple):
    actor: Any
    reserved: PlacementGroup | None

    def release(self) -> None:
        ray.kill(self.actor)
        if self.reserved:
            remove_placement_group(self.reserved)


@dataclass(frozen=True)
class Placer:
    device: Device
    gpus: float  # for each worker, beside its CPU
    waits: bool  # for autoscaling

    def placements(self, count: int) -> list[Placement]:
        groups = self._reserve(count, PATIENCE)
        if len(groups) < count:
            for group in groups:
                remove_placement_group(group)
            each = f"a CPU and {self.gpus:g} GPU on one node" if self.gpus else "a CPU"
            raise SurroundingsError(
                f"{count} workers need {each} each, and the cluster has room for {len(groups)}; "
                "lower --workers, or set cluster.wait_for_autoscaling"
            )
        return [self._place(group) for group in groups]

    def replacement(self) -> Placement:
        if groups := self._reserve(1, PATIENCE if self.gpus else BRIEFLY):
            return self._place(groups[0])
        if self.gpus:
            raise SurroundingsError("a worker died and no GPU is free; the same command resumes")
        log.warning("no CPU is free, so its shard shares one")
        return self._place(None)

    def _reserve(self, count: int, seconds: float) -> list[PlacementGroup]:
        """Reserve groups: unlike actors, they are ready if there is room. Autoscalers see them."""
        bundle = {"CPU": 1.0} | ({"GPU": self.gpus} if self.gpus else {})
        groups = waiting = [placement_group([bundle]) for _ in range(count)]
        deadline, warned = time.monotonic() + seconds, False
        while waiting := [group for group in waiting if not group.wait(1 / len(waiting))]:
            if time.monotonic() > deadline and not self.waits:
                break
            if time.monotonic() > deadline and not warned:
                log.warning("waiting for the cluster to grow by %d workers", len(waiting))
                warned = True
        for group in waiting:
            remove_placement_group(group)
        return [group for group in groups if group not in waiting]

    def _place(self, group: PlacementGroup | None) -> Placement:
        actors: Any = ray.remote(Worker)
        placed = actors.options(
            num_cpus=1 if group else 0,
            num_gpus=self.gpus,
            scheduling_strategy=PlacementGroupSchedulingStrategy(group) if group else "SPREAD",
        )
        return Placement(placed.remote(self.device, code_digest()), group)
