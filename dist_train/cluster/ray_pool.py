"""Workers as Ray actors. A dead one is rebuilt, as its shard follows from what the driver holds."""

import logging
import operator
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial, reduce
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import ObjectLostError, OutOfMemoryError, RayActorError, RayTaskError

from dist_train.cluster.journal import Journal
from dist_train.cluster.parcels import Packer
from dist_train.cluster.placement import Placement, Placer
from dist_train.cluster.pool import FAN_IN, Change, Combine, Item, OnShard, Result
from dist_train.cluster.ray_board import Board, board_for
from dist_train.cluster.shard import Sets, rows_by_part
from dist_train.cluster.sharding import divide
from dist_train.common.errors import SurroundingsError, UserError
from dist_train.corpus.store import Part

log = logging.getLogger(__name__)

MOST_DEATHS = 3  # of one shard's workers, in one pass
PARTS_AT_ONCE = 16
LOST = (RayActorError, ObjectLostError, OutOfMemoryError)


class RayPool:
    def __init__(self, placer: Placer, placements: Sequence[Placement]) -> None:
        self._placer, self._placements = placer, list(placements)
        self._shards: list[Sets] = [{} for _ in placements]
        self._journal: Journal[Any] = Journal()
        self._closed = threading.Event()
        self._packer, self.held = Packer(_put), ExitStack()

    def check_versions(self) -> None:
        """Refuse a node with other code by a call that any version can read, unlike a parcel."""
        self._gather(lambda worker: self._actor(worker).apply.remote(len, ()))

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], reads: Sequence[Path]
    ) -> Iterator[Result]:
        shared, waiting, deaths = self._shared(function), deque(range(len(items))), Counter[int]()
        seeing = self._gather(partial(self._ask_sees, reads))
        idle = [worker for worker, sees in enumerate(seeing) if sees]
        running: dict[Any, tuple[int, int]] = {}
        done: dict[int, Result] = {}
        for wanted in range(len(items)):
            while wanted not in done:
                while idle and waiting:
                    worker, item = idle.pop(), waiting.popleft()
                    running[self._actor(worker).apply.remote(shared, items[item])] = worker, item
                if not running:  # only the driver has the files
                    item = waiting.popleft()
                    done[item] = function(items[item])
                    continue
                worker, item = running.pop(ready := ray.wait(list(running))[0][0])
                try:
                    done[item] = _get(ready)
                except LOST as error:
                    waiting.appendleft(item)
                    self._rebuild(worker, error, deaths)
                    if not self._gather(partial(self._ask_sees, reads), [worker])[0]:
                        continue
                idle.append(worker)
            yield done.pop(wanted)

    def distribute(self, sets: Sets, whole_speakers: bool = False) -> None:
        shards = divide(sets, len(self._placements), whole_speakers)
        if shards == self._shards:  # they keep their lattices for the next trial
            return
        self._shards, self._journal, deaths = shards, Journal(), Counter[int]()
        taking = [self._actor(worker).take.remote(shard) for worker, shard in enumerate(shards)]
        for worker, lacking in enumerate(taking):
            try:
                self._send(worker, _get(lacking))
            except LOST as error:
                self._rebuild(worker, error, deaths)

    def each(
        self, function: OnShard[Result], change: Change | None = None, label: str | None = None
    ) -> list[Result]:
        shared = self._shared(function)
        with board_for(label, len(self._placements)) as board:
            results = self._gather(partial(self._start, shared, board), board=board)
        if change:
            self._journal.add(change, shared)
        return results

    def total(
        self,
        function: OnShard[Result],
        combine: Combine[Result] = operator.add,
        label: str | None = None,
    ) -> Result:
        if len(self._placements) <= FAN_IN:
            return reduce(combine, self.each(function, label=label))
        with board_for(label, len(self._placements)) as board:
            return self._total_by_tree(self._shared(function), combine, board)

    def _total_by_tree(self, shared: Any, combine: Combine[Result], board: Board) -> Result:
        deaths, workers = Counter[int](), range(len(self._placements))
        for _ in range(MOST_DEATHS * len(self._placements)):
            level = [(self._actor(each), self._start(shared, board, each)) for each in workers]
            while len(level) > FAN_IN:
                groups = (level[first : first + FAN_IN] for first in range(0, len(level), FAN_IN))
                level = [
                    (actors[0], actors[0].combine.remote(combine, *parts))
                    for actors, parts in (zip(*group, strict=True) for group in groups)
                ]
            try:
                return reduce(combine, (_get(board.follow(part)) for _, part in level))
            except LOST:  # the whole pass is repeated, so nothing can count twice
                self._gather(partial(self._ask_sees, []), deaths=deaths)
        raise SurroundingsError("results keep getting lost; the same command resumes")

    def split(self, count: int) -> Sequence["RayPool"]:
        placements, self._placements = self._placements, []
        count = min(count, len(placements))
        pools = [RayPool(self._placer, placements[first::count]) for first in range(count)]
        for pool in pools:
            pool._packer, pool.held = self._packer, self.held
        return pools

    def close(self) -> None:
        self._closed.set()
        for placement in self._placements:
            placement.release()

    def _shared(self, function: Callable[[Any], Any]) -> Any:
        """Put a function into Ray's object store, so that the parameters in it go out once."""
        return ray.put(self._packer.pack(function))

    def _actor(self, worker: int) -> Any:
        return self._placements[worker].actor

    def _start(self, shared: Any, board: Board, worker: int) -> Any:
        return self._actor(worker).run.remote(shared, board.poster(worker))

    def _ask_sees(self, paths: Sequence[Path], worker: int) -> Any:
        return self._actor(worker).sees.remote(paths)

    def _gather(
        self,
        call: Callable[[int], Any],
        workers: Sequence[int] | None = None,
        deaths: Counter[int] | None = None,
        board: Board | None = None,
    ) -> list[Any]:
        """Return each worker's result of `call`. A dead worker is rebuilt, and asked again."""
        workers = range(len(self._placements)) if workers is None else workers
        deaths, results = Counter() if deaths is None else deaths, {}
        for worker, pending in [(each, call(each)) for each in workers]:
            while worker not in results:
                try:
                    results[worker] = _get(board.follow(pending) if board else pending)
                except LOST as error:
                    self._rebuild(worker, error, deaths)
                    pending = call(worker)
        return list(results.values())

    def _rebuild(self, worker: int, error: Exception, deaths: Counter[int]) -> None:
        while not self._closed.is_set() and deaths[worker] < MOST_DEATHS:
            deaths[worker] += 1
            log.warning("worker %d died; rebuilding its shard", worker + 1)
            self._placements[worker].release()
            self._placements[worker] = self._placer.replacement()
            try:
                self._send(worker, _get(self._actor(worker).take.remote(self._shards[worker])))
                for step in self._journal:
                    _get(self._actor(worker).run.remote(step))
                return
            except LOST as again:
                error = again
        reason = " ".join(str(error).split())[-400:]
        raise SurroundingsError(
            f"worker {worker + 1} keeps dying, as when memory runs out; the same command resumes. "
            f"Ray: {reason}"
        )

    def _send(self, worker: int, lacking: Sequence[str]) -> None:
        """Send a worker its own rows of the parts of the store that its node cannot open."""
        rows = rows_by_part(self._shards[worker]) if lacking else {}
        for first in range(0, len(lacking), PARTS_AT_ONCE):
            some = lacking[first : first + PARTS_AT_ONCE]
            _get(self._actor(worker).receive.remote({p: Part(p).excerpt(rows[p]) for p in some}))


def _put(content: object) -> Callable[[], Any]:
    """Put something into Ray's object store, and return how any worker can fetch it."""
    return partial(_get, ray.put(content))


def _get(pending: Any) -> Any:
    """Return a worker's result, or raise what it would have raised in this process."""
    try:
        return ray.get(pending)
    except RayTaskError as error:
        cause = error.cause
        while isinstance(cause, RayTaskError):  # from further down the tree
            cause = cause.cause
        if isinstance(cause, (UserError, ArithmeticError, *LOST)):
            raise cause from None
        raise
