import tempfile

import numpy as np
import pytest

from dist_train.cluster import lattice_cache
from dist_train.cluster.lattice_cache import LatticeCache
from dist_train.common.errors import SurroundingsError


def test_items_come_back_in_any_order_and_shared_objects_are_not_copied():
    graph = np.zeros(100_000)
    shelf = LatticeCache(((str(n), (graph, np.arange(n))) for n in range(5)), shared=[graph])
    doubled = shelf.converted(lambda item: (item[0], 2 * item[1]))
    assert list(doubled) == list("01234")
    assert [doubled[key][1].tolist() for key in "302"] == [[0, 2, 4], [], [0, 2]]
    assert doubled["1"][0] is graph
    assert doubled.bytes < graph.nbytes / 100


def test_only_the_first_items_stay_in_memory(monkeypatch):
    monkeypatch.setattr(lattice_cache, "KEPT_BYTES", 20_000)
    cache = LatticeCache((str(n), np.full(1000, n)) for n in range(4))  # of 8,000 bytes each
    assert [cache[key] is cache[key] for key in "3210"] == [False, False, True, True]
    assert [each[0] for each in cache.values()] == [0, 1, 2, 3]


def test_a_full_disk_is_named_with_its_remedy(monkeypatch):
    with open("/dev/full", "r+b", buffering=0) as full:  # noqa: PTH123
        monkeypatch.setattr(tempfile, "TemporaryFile", lambda buffering: full)
        with pytest.raises(SurroundingsError, match="No space left on device; set TMPDIR"):
            LatticeCache([("a", 1)])
