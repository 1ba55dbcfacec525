"""A pool of 64 workers that are threads, on 4 nodes, in place of Ray's actors."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from types import SimpleNamespace

import pytest
import ray
from ray.exceptions import ActorUnavailableError

from dist_train.cluster import remote_worker
from dist_train.cluster.errands import TICK
from dist_train.cluster.pool import Change
from dist_train.cluster.ray_pool import RayPool
from dist_train.cluster.worker import Worker
from dist_train.common.errors import UserError

WORKERS, NODES = 64, 4
LOST = WORKERS // NODES


class Actor:
    def __init__(self, world, node):
        self.world, self.node, self.worker = world, node, Worker("cpu")
        self.thread = ThreadPoolExecutor(1)
        world.threads.append(self.thread)

    def __getattr__(self, name):
        def in_two(*arguments):
            return [self.call(name, *arguments, part=0), self.call("sees", [])]

        options = SimpleNamespace(remote=in_two)
        return SimpleNamespace(remote=partial(self.call, name), options=lambda **_: options)

    def call(self, name, *arguments, part=None):
        def work():
            if self.node in self.world.dead:
                raise ActorUnavailableError("gone", None)
            result = getattr(self.worker, name)(*map(fetch, arguments))
            return result if part is None else result[part]

        return Future() if self.node in self.world.silent else self.thread.submit(work)


def fetch(argument):
    return argument.result() if isinstance(argument, Future) else argument


class World:
    """A placer, whose replacements go to a node that is never lost."""

    def __init__(self):
        self.dead, self.silent, self.replaced, self.threads = set(), {}, 0, []
        self.watch = SimpleNamespace(silence=lambda node: self.silent.get(node, 0))

    def place(self, count):
        nodes = [worker % NODES for worker in range(count)]
        return [SimpleNamespace(actor=Actor(self, node), node=node) for node in nodes]

    def replace_actor(self, placement):
        yield None
        self.replaced += 1
        placement.actor, placement.node = Actor(self, "spare"), "spare"

    def can_move(self, placement):
        return False


SCENE = SimpleNamespace()  # the workers' functions are pickled, but find this by its name


@pytest.fixture
def world(monkeypatch):
    def wait_for(calls, timeout, num_returns=1):
        return wait(calls, timeout, "FIRST_COMPLETED")

    monkeypatch.setattr(ray, "put", lambda content: content)
    monkeypatch.setattr(ray, "get", Future.result)
    monkeypatch.setattr(ray, "wait", wait_for)
    vars(SCENE).update(together=None, searches=[], counted=[], world=World())
    yield SCENE.world
    for thread in SCENE.world.threads:  # or a late call would count in the next test
        thread.shutdown()


@pytest.fixture
def pool(world):
    pool = RayPool.start(world, WORKERS)
    pool.each(search, Change.SUPERVISION)
    SCENE.searches.clear()
    return pool


def search(shard):
    if SCENE.together:
        SCENE.together.wait(20)
    SCENE.searches.append(shard)
    shard.supervision = {"lattice": 1}


def count(shard):
    SCENE.counted.append(shard)
    return shard.supervision["lattice"]


def count_and_freeze_last(shard):
    """The second worker waits until all others have finished, and then its node goes silent."""
    if shard is SCENE.second:
        while len(SCENE.counted) < WORKERS - 1:
            time.sleep(0.01)
        time.sleep(2 * TICK)
        SCENE.world.silent[1] = 60
        SCENE.thaw.wait(60)
    return count(shard)


def amend(shard):
    if shard is SCENE.second:
        SCENE.thaw.wait(60)
    shard.supervision["lattice"] += 1
    SCENE.counted.append(shard)


def refuse(shard):
    raise UserError("a fault")


@pytest.mark.parametrize("silent", [False, True])
@pytest.mark.parametrize("summed", [False, True])
def test_a_lost_nodes_shards_are_all_rebuilt_at_once(world, pool, silent, summed):
    SCENE.together = threading.Barrier(LOST)  # no search ends before all have begun
    world.silent.update({1: 60}) if silent else world.dead.add(1)
    assert (pool.total(count) if summed else sum(pool.each(count))) == WORKERS
    assert (world.replaced, len(SCENE.searches), len(SCENE.counted)) == (LOST, LOST, WORKERS)


def test_workers_that_had_finished_on_a_silent_node_are_rebuilt_with_the_rest(world, pool):
    SCENE.together, SCENE.thaw = threading.Barrier(LOST), threading.Event()
    SCENE.second = pool.each(lambda shard: shard)[1]
    try:
        assert pool.total(count_and_freeze_last) == WORKERS
    finally:
        SCENE.thaw.set()
    assert world.replaced == LOST


def test_a_node_that_comes_back_just_too_late_does_not_repeat_a_change(world, pool, monkeypatch):
    SCENE.thaw, SCENE.second = threading.Event(), pool.each(lambda shard: shard)[1]
    asked = []

    def silence(node):
        """The first node is silent just once, after its workers have finished."""
        if node == 0 and len(SCENE.counted) == WORKERS - 1 and not SCENE.thaw.is_set():
            asked.append(node)
            if len(asked) > 3 * LOST:
                SCENE.thaw.set()
                return 60
        return 0

    monkeypatch.setattr(world.watch, "silence", silence)
    pool.each(amend, Change.AMENDMENT)
    assert pool.total(count) == 2 * WORKERS
    assert world.replaced == 1


def test_lattices_that_are_being_replaced_are_not_rebuilt_first(world, pool):
    world.dead.add(1)
    pool.each(search, Change.SUPERVISION)
    assert len(SCENE.searches) == WORKERS


def test_a_rebuild_that_an_error_cut_short_is_finished_in_the_next_pass(world, pool):
    world.dead.add(0)
    with pytest.raises(UserError, match="a fault"):
        pool.each(refuse)
    assert pool.total(count) == WORKERS


def test_items_of_a_lost_node_are_done_elsewhere_and_come_in_order(world, pool):
    results = pool.map(abs, range(0, -500, -1), [])
    first = next(results)
    world.dead.add(2)
    assert [first, *results] == list(range(500))
    assert world.replaced


@pytest.mark.parametrize(("search_seconds", "patience"), [(0, 5), (100, 25)])
def test_a_silent_node_gets_a_quarter_of_a_rebuilds_time_to_come_back(
    world, search_seconds, patience
):
    worker = remote_worker.RemoteWorker(1, world, world.place(1)[0])
    worker.assign({}, SimpleNamespace(seconds=search_seconds))
    world.silent[0] = patience - 1
    worker._asked_at -= patience - 1
    assert not worker.is_out_of_reach()
    world.silent[0] += 3
    assert worker.is_out_of_reach()
