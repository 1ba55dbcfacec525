"""The driver's side of one Ray actor. If it is lost, its shard is rebuilt on another."""

import logging
import time
from collections.abc import Callable
from typing import Any

from dist_train.cluster.errands import LOST, Errand, Result, SilentNodeError, awaited
from dist_train.cluster.journal import Journal
from dist_train.cluster.placement import Placement, Placer
from dist_train.cluster.shard import Sets, rows_by_part
from dist_train.common.errors import SurroundingsError
from dist_train.corpus.store import Part

log = logging.getLogger(__name__)

MOST_DEATHS = 3  # of one shard's workers, in one pass
LEAST_PATIENCE = 5.0  # seconds that a node may be silent, however cheap its shards are to rebuild


class RemoteWorker:
    def __init__(self, number: int, placer: Placer, placement: Placement) -> None:
        self._number, self._placer, self._placement = number, placer, placement
        self._shard: Sets = {}
        self._journal: Journal[Any] = Journal()
        # An errand may be dropped half-way, when another worker's ends in an error.
        self._needs_actor = self._needs_shard = self._closed = False
        self._asked_at = time.monotonic()

    @property
    def actor(self) -> Any:
        return self._placement.actor

    def assign(self, shard: Sets, journal: Journal[Any]) -> None:
        """Give it a shard, which its next errand sends, and the record of what is done to it."""
        self._shard, self._journal, self._needs_shard = shard, journal, True

    def move_if_granted(self) -> None:
        """Have its next errand leave a shared CPU, if one of its own has come free."""
        if not self._closed and self._placer.can_move(self._placement):
            log.warning("worker %d has a CPU of its own again", self._number)
            self._needs_actor = True

    def abandon(self) -> None:
        """Have its next errand replace the actor, which may wait for a lost peer for ever."""
        self._needs_actor = True

    def ask(self, call: Callable[[Any], Any]) -> Errand[Any]:
        """The errand of making one call on the actor."""
        return self.persist(lambda: awaited(call(self.actor)))

    def persist(self, errand: Callable[[], Errand[Result]]) -> Errand[Result]:
        """Do an errand. If the actor is lost, rebuild the shard and do the errand again."""
        fate = reason = ""
        for deaths in range(MOST_DEATHS + 1):
            if self._closed:
                break
            if deaths:
                log.warning("worker %d %s; rebuilding its shard", self._number, fate)
            try:
                self._asked_at = time.monotonic()
                yield from self._rebuild()
                return (yield from errand())
            except LOST as error:
                self._needs_actor, reason = True, " ".join(str(error).split())[-400:]
                fate = "is out of reach" if isinstance(error, SilentNodeError) else "died"
        raise SurroundingsError(
            f"worker {self._number} keeps dying, as when memory runs out; the same command "
            f"resumes. Ray: {reason}"
        )

    def is_out_of_reach(self) -> bool:
        """Wait for a silent node a quarter of the time of a rebuild, as it may come back."""
        silence = self._placer.watch.silence(self._placement.node)
        at_stake = self._journal.seconds + max(time.monotonic() - self._asked_at - silence, 0)
        return silence >= max(at_stake / 4, LEAST_PATIENCE)

    def close(self) -> None:
        self._closed = True
        self._placer.release(self._placement)

    def _rebuild(self) -> Errand[None]:
        if self._needs_actor:
            yield from self._placer.replace_actor(self._placement)
            self._needs_actor, self._needs_shard = False, True
        if self._needs_shard:
            yield check_version(self.actor)
            lacking = yield self.actor.take.remote(self._shard)
            rows = rows_by_part(self._shard) if lacking else {}
            for part in lacking:  # its own rows of the parts that its node cannot open
                yield self.actor.receive.remote({part: Part(part).excerpt(rows[part])})
            for step in self._journal:
                yield self.actor.run.remote(step)
            self._needs_shard = False


def check_version(actor: Any) -> Any:
    """Refuse a node with other code by a call that any version can read, unlike a parcel."""
    return actor.apply.remote(len, ())
