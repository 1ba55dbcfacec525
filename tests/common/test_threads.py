import threading

import pytest

from dist_train.common.devices import cores, on_tensors, using
from dist_train.common.threads import AHEAD, Cached, on_all_cores


def test_every_core_works_at_once_in_the_worker_s_context_and_results_keep_their_order():
    together = threading.Barrier(3, timeout=60)

    class Utterance:
        def __init__(self, number):
            self.number = number

        @Cached
        def lattice(self):
            if self.number:  # the first is done alone
                together.wait()
            return self.number, cores(), on_tensors()

    with using("cpu_tensors", 3):
        found = list(on_all_cores(lambda u: u.lattice and u.lattice, map(Utterance, range(19))))
    assert found == [(number, 3, True) for number in range(19)]


def test_one_core_starts_no_thread():
    assert set(on_all_cores(lambda _: threading.get_ident(), range(5))) == {threading.get_ident()}


def test_few_items_are_read_ahead_and_an_error_ends_the_threads():
    items, before = iter(range(1000)), threading.active_count()
    with using("cpu", 2), pytest.raises(ZeroDivisionError):
        list(on_all_cores(lambda item: 1 / (item - 5), items))
    assert next(items) == 5 + 2 * AHEAD
    assert threading.active_count() == before
