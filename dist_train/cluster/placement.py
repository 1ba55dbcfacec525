"""Finding a place on the cluster for each worker, at the start and after a loss."""

import logging
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.placement_group import (
    PlacementGroup,
    placement_group,
    placement_group_table,
    remove_placement_group,
)
from ray.util.scheduling_strategies import (
    NodeAffinitySchedulingStrategy,
    PlacementGroupSchedulingStrategy,
)

from dist_train.cluster.errands import PAUSE, Errand
from dist_train.cluster.node_watch import NodeWatch
from dist_train.cluster.worker import Worker
from dist_train.common.code_version import code_digest
from dist_train.common.devices import Device
from dist_train.common.errors import SurroundingsError

log = logging.getLogger(__name__)

PATIENCE, BRIEFLY = 10.0, 2.0  # seconds, for resources that should be free already
NEW_NODE = 600.0  # seconds, for an autoscaler to replace a GPU
NODE_LABEL = "ray.io/node-id"


@dataclass(eq=False)
class Placement:
    """A worker's reservation, and its actor once it has one."""

    group: PlacementGroup  # unlike an actor, it is ready if there is room; autoscalers see it
    avoided: frozenset[str]  # the nodes that were silent when it was asked for
    actor: Any = None
    node: str = ""
    shares: bool = False  # the actor runs on another's CPU until the group is ready
    further_cores: PlacementGroup | None = None  # those that go with its GPU


class Placer:
    """It gives each worker a CPU and `gpus`. If it `waits`, the cluster may grow to fit them."""

    def __init__(self, device: Device, gpus: float, waits: bool, watches: bool) -> None:
        self._device, self._gpus, self._waits, self._watches = device, gpus, waits, watches
        self._placements: set[Placement] = set()
        self._nodes: dict[str, dict[str, Any]] = {}  # as Ray last listed those that live
        self.watch = NodeWatch()

    def place(self, count: int) -> list[Placement]:
        placements = [self._request() for _ in range(count)]
        nodes: dict[Placement, str] = {}
        deadline, warned = time.monotonic() + PATIENCE, False
        while True:
            nodes |= {p: node for p in placements if p not in nodes and (node := _granted(p))}
            if len(nodes) == count:
                return [self._start(each, nodes[each]) for each in placements]
            if time.monotonic() > deadline and not self._waits:
                each = f"a CPU and {self._gpus:g} GPU on one node" if self._gpus else "a CPU"
                raise SurroundingsError(
                    f"{count} workers need {each} each, and the cluster has room for {len(nodes)}; "
                    "lower --workers, or set cluster.wait_for_autoscaling"
                )
            if time.monotonic() > deadline and not warned:
                log.warning("waiting for the cluster to grow by %d workers", count - len(nodes))
                warned = True
            time.sleep(1 if warned else PAUSE)

    def replace_actor(self, placement: Placement) -> Errand[None]:
        """Start a new actor: in the same place if its node answers, and else wherever one can."""
        _end_actor(placement)
        self._list_nodes()
        if not self.watch.answers_now(placement.node):
            self.watch.give_up(placement.node)  # so that its other workers wait no longer
            self._request_again(placement)
        seconds = BRIEFLY if not self._gpus else NEW_NODE if self._waits else PATIENCE
        deadline = time.monotonic() + seconds
        while not (node := _granted(placement)) and time.monotonic() < deadline:
            if not self._gpus and _has_no_room(placement):
                break
            yield None
        if node:
            self._start(placement, node)
        elif self._gpus:
            raise SurroundingsError("a worker died and no GPU is free; the same command resumes")
        else:
            log.warning("no CPU is free, so its shard shares one")
            self._start(placement, self._least_shared_node(), shares=True)

    def can_move(self, placement: Placement) -> bool:
        """Whether a worker that shares a CPU has been granted one of its own since."""
        if not placement.shares:
            return False
        self._list_nodes()
        if node := _granted(placement):
            return self.watch.answers_now(node)
        if placement.avoided != self.watch.silent_nodes():
            self._request_again(placement)
        return False

    def release(self, placement: Placement) -> None:
        self._placements.discard(placement)
        _end_actor(placement)
        remove_placement_group(placement.group)

    def close(self) -> None:
        """Give everything back to a cluster that goes on running."""
        self.watch.close()
        for placement in list(self._placements):
            self.release(placement)

    def _request(self) -> Placement:
        avoided = self.watch.silent_nodes()
        self._placements.add(placement := Placement(self._group(avoided), avoided))
        return placement

    def _request_again(self, placement: Placement) -> None:
        remove_placement_group(placement.group)
        placement.avoided = self.watch.silent_nodes()
        placement.group = self._group(placement.avoided)

    def _group(self, avoided: frozenset[str]) -> PlacementGroup:
        bundle = {"CPU": 1.0} | ({"GPU": self._gpus} if self._gpus else {})
        elsewhere = [{NODE_LABEL: f"!in({','.join(avoided)})"}] if avoided else None
        return placement_group([bundle], bundle_label_selector=elsewhere)

    def _start(self, placement: Placement, node: str, shares: bool = False) -> Placement:
        cores = self._cores(described := self._describe(node))
        if cores > 1:  # they are used even while others hold them
            further, there = [{"CPU": cores - 1.0}], [{NODE_LABEL: node}]
            placement.further_cores = placement_group(further, bundle_label_selector=there)
        if self._watches and described:
            self.watch.watch(node, (described["NodeManagerAddress"], described["NodeManagerPort"]))
        where = (
            NodeAffinitySchedulingStrategy(node, soft=False)
            if shares
            else PlacementGroupSchedulingStrategy(placement.group)
        )
        actors: Any = ray.remote(Worker)
        actors = actors.options(
            num_cpus=int(not shares), num_gpus=self._gpus, scheduling_strategy=where
        )
        placement.actor = actors.remote(self._device, code_digest(), cores)
        placement.node, placement.shares = node, shares
        return placement

    def _cores(self, node: dict[str, Any]) -> int:
        """A worker has the same share of its node's cores as of its GPUs."""
        has = node.get("Resources", {})
        return max(int(has.get("CPU", 0) * self._gpus / has.get("GPU", 1) + 1e-9), 1)

    def _least_shared_node(self) -> str:
        """A node that answers; if possible one with workers, as a head may have little memory."""
        running = [each for each in list(self._placements) if each.actor is not None]
        guests = Counter(each.node for each in running if each.shares)
        hosts = Counter(each.node for each in running if not each.shares)
        ranked = sorted(self._nodes, key=lambda n: (not hosts[n], guests[n] / max(hosts[n], 1)))
        return next(filter(self.watch.answers_now, ranked), ranked[0])

    def _describe(self, node: str) -> dict[str, Any]:
        if node not in self._nodes:
            self._list_nodes()
        return self._nodes.get(node, {})

    def _list_nodes(self) -> None:
        living = {each["NodeID"]: each for each in ray.nodes() if each["Alive"]}
        for node in self._nodes.keys() - living.keys():
            self.watch.forget(node)
        self._nodes = living


def _granted(placement: Placement) -> str | None:
    """The node on which the reservation has been granted, if it has."""
    table = placement_group_table(placement.group)
    return table["bundles_to_node_id"][0] if table.get("state") == "CREATED" else None


def _has_no_room(placement: Placement) -> bool:
    """Whether Ray has tried to grant the reservation, and found nothing free."""
    tried = placement_group_table(placement.group).get("stats", {})
    return tried.get("scheduling_state") in ("NO_RESOURCES", "INFEASIBLE")


def _end_actor(placement: Placement) -> None:
    actor, further = placement.actor, placement.further_cores
    placement.actor = placement.further_cores = None
    if actor is not None:
        ray.kill(actor)
    if further:
        remove_placement_group(further)
