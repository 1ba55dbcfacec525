"""Where Ray's workers post how far they are in a pass, for the driver to read while it waits."""

import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from ray.experimental import internal_kv

from dist_train.cluster import meter
from dist_train.common.progress import Tell, watched

NAMESPACE = b"dist_train"


class Board:
    """A pass's progress, in Ray's key-value store, as a busy actor needs threads to answer."""

    def __init__(self, tell: Tell | None, workers: int) -> None:
        self._tell, self._prefix = tell, uuid.uuid4().hex
        self._keys = [f"{self._prefix}/{worker}" for worker in range(workers)]
        self._reported = time.monotonic()

    def poster(self, worker: int) -> Tell | None:
        """The function by which a worker, or its replacement after a death, posts progress."""
        return partial(_post, self._keys[worker]) if self._tell else None

    def report(self) -> None:
        """Report the slowest shard's progress, if the last report is old enough."""
        if self._tell and time.monotonic() - self._reported >= meter.INTERVAL:
            posts = (internal_kv._internal_kv_get(key, namespace=NAMESPACE) for key in self._keys)
            self._tell(min((float(each) for each in posts if each), default=0.0))
            self._reported = time.monotonic()

    def wipe(self) -> None:
        internal_kv._internal_kv_del(self._prefix, del_by_prefix=True, namespace=NAMESPACE)


@contextmanager
def board_for(label: str | None, workers: int) -> Iterator[Board]:
    started = time.monotonic()
    with watched(label) as tell:
        yield (board := Board(tell, workers))
    if tell and time.monotonic() - started >= meter.INTERVAL:  # or nothing was posted
        board.wipe()


def _post(key: str, share: float) -> None:
    internal_kv._internal_kv_put(key, str(share), namespace=NAMESPACE)
