"""The workers as one group of torch.distributed, which Ray Train's torch backend sets up.

`TorchTrainer` would start workers of its own for each epoch. These hold the shards, their lattices
and the GPUs already, so they are given to the backend as its worker group.
"""

import gc
import os
import socket
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import ray
import torch.distributed as dist
from ray.train._internal.worker_group import WorkerGroup
from ray.train.torch import TorchConfig

from dist_train.cluster.errands import LOST, TICK, BrokenGroupError, SilentNodeError, get
from dist_train.cluster.pool import OnShard, Result
from dist_train.cluster.ray_board import Board
from dist_train.cluster.ray_session import LOOPBACK_HOSTS
from dist_train.cluster.remote_worker import RemoteWorker
from dist_train.cluster.shard import Shard
from dist_train.common.devices import on_gpu
from dist_train.common.errors import UserError

LEAVING = 15.0  # seconds that the others get to notice that the group has broken

_stores: list[Any] = []  # the rendezvous of the present group, on its first worker


def run(workers: Sequence[RemoteWorker], shared: Any, board: Board) -> list[Any]:
    """Form a group, and have each worker call `shared`, which ends by `in_group`."""
    group = _Group(workers)
    try:
        uses_gpus = all(group.execute(_prepare))
        is_shared = min(group.execute(_gpu_share)) < 1  # which NCCL refuses
        config = TorchConfig("nccl" if uses_gpus and not is_shared else "gloo", init_method="tcp")
        config.backend_cls().on_start(group, config)
        group.calls = [
            each.actor.run.remote(shared, board.poster(i)) for i, each in enumerate(workers)
        ]
        return group.results(board.report)
    except (BrokenGroupError, UserError, *LOST):
        group.break_up()
        raise


def in_group(function: OnShard[Result], shard: Shard) -> Result:
    """Do a worker's part, and then leave the group, so that no other waits for a failed one."""
    try:
        return function(shard)
    except RuntimeError as error:  # gloo reports a lost peer as no more than that
        if isinstance(error, dist.DistError) or "gloo" in str(error).lower():
            raise BrokenGroupError(str(error)) from None
        raise
    finally:
        _leave()


class _Group(WorkerGroup):
    """As much of a worker group as the backend uses."""

    def __init__(self, workers: Sequence[RemoteWorker]) -> None:
        self._workers, self.calls = workers, list[Any]()  # the latest, one for each worker

    def __len__(self) -> int:
        return len(self._workers)

    def execute(self, func: Any, *args: Any, **kwargs: Any) -> list[Any]:
        work = partial(func, *args, **kwargs)
        self.calls = [each.actor.apply.remote(_call, work) for each in self._workers]
        return self.results()

    def execute_single(self, worker_index: int, func: Any, *args: Any, **kwargs: Any) -> Any:
        """Answer the backend's one question to a single worker: where the workers meet."""
        self.calls = [self._workers[0].actor.apply.remote(_call, _open_store)]
        self._rendezvous, self.calls = self.results()[0], []
        return "", 0  # the backend can make only a URL for TCP, so ours takes its place

    def execute_single_async(self, worker_index: int, func: Any, *args: Any, **kwargs: Any) -> Any:
        """Have a worker join. The last call waits for all, as the backend would miss a loss."""
        work = partial(func, *args, **kwargs | {"init_method": self._rendezvous})
        self.calls.append(self._workers[worker_index].actor.apply.remote(_call, work))
        if len(self.calls) == len(self):
            self.results()
        return self.calls[-1]

    def results(self, meanwhile: Callable[[], None] = lambda: None) -> list[Any]:
        """Wait for the calls. If one fails, raise its error, not the others' broken group."""
        waiting = self.calls
        while waiting:
            done, waiting = ray.wait(waiting, num_returns=len(waiting), timeout=TICK)
            try:
                list(map(get, done))
            except BrokenGroupError:
                for call in ray.wait(self.calls, num_returns=len(self.calls), timeout=LEAVING)[0]:
                    with suppress(BrokenGroupError):
                        get(call)
                raise
            if any(each.is_out_of_reach() for each in self._workers):
                raise SilentNodeError("a node has stopped answering")
            meanwhile()
        return list(map(get, self.calls))

    def break_up(self) -> None:
        """Give up the workers that still wait for the others."""
        _, waiting = ray.wait(self.calls, num_returns=len(self.calls), timeout=LEAVING)
        for worker, call in zip(self._workers, self.calls, strict=False):
            if call in waiting:
                worker.abandon()


def _call(function: Callable[[], Result]) -> Result:
    return function()


def _gpu_share() -> float:
    return float(ray.get_runtime_context().get_assigned_resources().get("GPU", 1.0))


def _prepare() -> bool:
    """Keep the group's sockets on the node's address in Ray, which for a local run is loopback."""
    _leave()
    address = ray.util.get_node_ip_address()
    for name, own in psutil.net_if_addrs().items():
        if any(each.address == address for each in own):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
            os.environ.setdefault("NCCL_SOCKET_IFNAME", name)
    os.environ["TORCHELASTIC_USE_AGENT_STORE"] = "True"  # all join `_open_store`'s as clients
    return on_gpu()


def _open_store() -> str:
    """Start the rendezvous, and return its URL.

    A local run takes a file, as torch would ask a name server about a socket's address. And without
    a socket of ours, it would listen on every interface.
    """
    address = ray.util.get_node_ip_address()
    if address in LOOPBACK_HOSTS:
        handle, path = tempfile.mkstemp(prefix="dist-train-group-")  # the last to leave removes it
        os.close(handle)
        return Path(path).as_uri()
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    listener = socket.create_server((address, 0), family=family)
    port = listener.getsockname()[1]
    options: dict[str, Any] = {
        "is_master": True,
        "wait_for_workers": False,
        "master_listen_fd": listener.detach(),
    }
    _stores.append(dist.TCPStore(address, port, **options))  # type: ignore[attr-defined]
    return f"tcp://[{address}]:{port}" if ":" in address else f"tcp://{address}:{port}"


def _leave() -> None:
    if dist.is_initialized():
        with suppress(RuntimeError):
            dist.destroy_process_group()
        gc.collect()  # a wrapped module holds the group's sockets, in a cycle
    _stores.clear()
