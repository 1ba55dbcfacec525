"""Workers as Ray actors. A dead one is rebuilt, as its shard follows from what the driver holds."""

import logging
import operator
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial, reduce
from pathlib import Path
from typing import Any

import ray

from dist_train.cluster.errands import LOST, BrokenGroupError, Errand, Errands, awaited, get
from dist_train.cluster.journal import Journal
from dist_train.cluster.parcels import Packer
from dist_train.cluster.placement import Placer
from dist_train.cluster.pool import FAN_IN, Change, Combine, Item, OnShard, Result
from dist_train.cluster.ray_board import Board, board_for
from dist_train.cluster.remote_worker import MOST_DEATHS, RemoteWorker, check_version
from dist_train.cluster.shard import Sets
from dist_train.cluster.sharding import divide
from dist_train.common.errors import SurroundingsError
from dist_train.common.progress import Tell

log = logging.getLogger(__name__)


class RayPool:
    def __init__(self, workers: Sequence[RemoteWorker]) -> None:
        self._workers = workers
        self._assign([{} for _ in workers])
        self._packer, self.held = Packer(_put), ExitStack()

    @classmethod
    def start(cls, placer: Placer, count: int) -> "RayPool":
        placements = enumerate(placer.place(count), 1)
        return cls([RemoteWorker(number, placer, each) for number, each in placements])

    def check_versions(self) -> None:
        """Wait until each worker has its shard, and refuse one that runs other code."""
        Errands({each: partial(each.ask, check_version) for each in self._workers}).finish()

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], reads: Sequence[Path]
    ) -> Iterator[Result]:
        shared, waiting = self._shared(function), deque(range(len(items)))
        done: dict[int, Result] = {}

        def serve(worker: RemoteWorker) -> Errand[None]:
            sees = yield worker.actor.sees.remote(reads)
            while sees and waiting:
                item = waiting.popleft()
                try:
                    done[item] = yield worker.actor.apply.remote(shared, items[item])
                except LOST:
                    waiting.appendleft(item)
                    raise

        errands = Errands(
            {each: partial(each.persist, partial(serve, each)) for each in self._workers}
        )
        for wanted in range(len(items)):
            while wanted not in done and errands.under_way:
                errands.advance()
            # If no worker is left to do it, only the driver has the files.
            yield done.pop(wanted) if wanted in done else function(items[wanted])

    def distribute(self, sets: Sets, whole_speakers: bool = False) -> None:
        shards = divide(sets, len(self._workers), whole_speakers)
        if shards != self._shards:  # or they keep their lattices for the next trial
            self._assign(shards)
            self.check_versions()

    def _assign(self, shards: list[Sets]) -> None:
        self._shards: list[Sets] = shards
        self._journal: Journal[Any] = Journal()
        for worker, shard in zip(self._workers, shards, strict=True):
            worker.assign(shard, self._journal)

    def each(
        self, function: OnShard[Result], change: Change | None = None, label: str | None = None
    ) -> list[Result]:
        shared, started = self._shared(function), time.monotonic()
        if change is Change.SUPERVISION:  # now a shard is at its cheapest to rebuild
            self._journal.drop_supervision()
            for worker in self._workers:
                worker.move_if_granted()
        with board_for(label, len(self._workers)) as board:
            errands = {
                worker: partial(worker.ask, partial(_run, shared, board.poster(index)))
                for index, worker in enumerate(self._workers)
            }
            results = Errands(errands).finish(board.report)
        if change:
            self._journal.add(change, shared, time.monotonic() - started)
        return results

    def total(
        self,
        function: OnShard[Result],
        combine: Combine[Result] = operator.add,
        label: str | None = None,
    ) -> Result:
        if len(self._workers) <= FAN_IN:
            return reduce(combine, self.each(function, label=label))
        shared = self._shared(function)
        with board_for(label, len(self._workers)) as board:
            for _ in range(MOST_DEATHS + 1):
                try:
                    return _sum_by_tree(self._held_parts(shared, board), combine)
                except LOST:  # the whole pass is repeated, so nothing can count twice
                    continue
        raise SurroundingsError("results keep getting lost; the same command resumes")

    def together(self, function: OnShard[Result], label: str | None = None) -> list[Result]:
        if len(self._workers) == 1:
            return self.each(function, label=label)
        from dist_train.cluster import process_group  # it needs torch

        shared, cause = self._shared(partial(process_group.in_group, function)), ""
        for _ in range(MOST_DEATHS + 1):
            if cause:
                log.warning("the workers' group has broken; they begin the epoch again")
            self.check_versions()  # which rebuilds those that are lost
            try:
                with board_for(label, len(self._workers)) as board:
                    return process_group.run(self._workers, shared, board)
            except (BrokenGroupError, *LOST) as error:
                cause = " ".join(str(error).split())[-400:] or repr(error)
        raise SurroundingsError(
            f"the workers' group keeps breaking; the same command resumes. The cause: {cause}"
        )

    def _held_parts(self, shared: Any, board: Board) -> list[tuple[RemoteWorker, Any]]:
        """Have each worker make its part of a sum, which stays on its node."""
        held: dict[RemoteWorker, tuple[Any, Any]] = {}  # the actor that made the part, and the part

        def make(worker: RemoteWorker, tell: Tell | None) -> Errand[None]:
            actor = worker.actor
            if worker in held and held[worker][0] is actor:
                yield check_version(actor)
                return
            part, made = actor.hold.options(num_returns=2).remote(shared, tell)
            yield made
            held[worker] = actor, part

        for _ in range(2):  # the second round finds a loss too recent for the first
            errands = {
                worker: partial(worker.persist, partial(make, worker, board.poster(index)))
                for index, worker in enumerate(self._workers)
            }
            Errands(errands).finish(board.report)
        return [(worker, held[worker][1]) for worker in self._workers]

    def split(self, count: int) -> Sequence["RayPool"]:
        workers, self._workers = self._workers, []
        count = min(count, len(workers))
        pools = [RayPool(workers[first::count]) for first in range(count)]
        for pool in pools:
            pool._packer, pool.held = self._packer, self.held
        return pools

    def close(self) -> None:
        for worker in self._workers:
            worker.close()

    def _shared(self, function: Callable[[Any], Any]) -> Any:
        """Put a function into Ray's object store, so that the parameters in it go out once."""
        return ray.put(self._packer.pack(function))


def _run(shared: Any, tell: Tell | None, actor: Any) -> Any:
    return actor.run.remote(shared, tell)


def _sum_by_tree(level: list[tuple[RemoteWorker, Any]], combine: Combine[Result]) -> Result:
    while len(level) > FAN_IN:
        groups = (level[first : first + FAN_IN] for first in range(0, len(level), FAN_IN))
        level = [
            (workers[0], workers[0].actor.combine.remote(combine, *parts))
            for workers, parts in (zip(*group, strict=True) for group in groups)
        ]
    fetching = Errands[Result]({worker: partial(awaited, part) for worker, part in level})
    return reduce(combine, fetching.finish())


def _put(content: object) -> Callable[[], Any]:
    """Put something into Ray's object store, and return how any worker can fetch it."""
    return partial(get, ray.put(content))
