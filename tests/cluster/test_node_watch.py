"""Servers on loopback, which stand for nodes that run, are frozen or are gone."""

import socket
import threading
import time
from contextlib import closing, suppress

import pytest

from dist_train.cluster import node_watch


class Node:
    def __init__(self):
        self.server, self.running = socket.create_server(("127.0.0.1", 0)), threading.Event()
        self.address, self.greeted = self.server.getsockname(), 0
        self.running.set()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        while self.server.fileno() >= 0:
            with suppress(OSError), self.server.accept()[0] as connection:
                self.running.wait()
                connection.recv(100)
                connection.sendall(b"settings")
                self.greeted += 1


def until(holds):
    for _ in range(2000):
        if holds():
            return
        time.sleep(0.01)
    raise AssertionError


@pytest.fixture
def watched(monkeypatch):
    monkeypatch.setattr(node_watch, "TIMEOUT", 0.3)
    monkeypatch.setattr(node_watch, "INTERVAL", 0.02)
    nodes = {name: Node() for name in "abc"}
    with closing(node_watch.NodeWatch()) as watch:
        for name, node in nodes.items():
            watch.watch(name, node.address)
        until(lambda: all(node.greeted > 2 for node in nodes.values()))
        yield watch, nodes
    for node in nodes.values():
        node.server.close()
        node.running.set()


def test_a_frozen_node_is_silent_until_it_runs_again(watched):
    watch, nodes = watched
    nodes["a"].running.clear()
    until(lambda: watch.silence("a") > 0.5 and watch.silent_nodes() == {"a"})
    assert not watch.answers_now("a")
    nodes["a"].running.set()
    until(lambda: watch.answers_now("a") and watch.silence("a") == 0)


def test_no_node_is_given_up_while_most_are_silent(watched):
    watch, nodes = watched
    for name in "ab":
        nodes[name].running.clear()
    until(lambda: watch.silent_nodes() >= {"a", "b"})
    assert watch.silence("a") == 0
    watch.give_up("b")  # an earlier loss must not delay the next
    until(lambda: watch.silence("a") > 0)


def test_a_node_that_the_driver_could_never_reach_is_left_to_ray(watched):
    watch, nodes = watched
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        watch.watch("d", closed.getsockname())
        enough = nodes["a"].greeted + 5
        until(lambda: nodes["a"].greeted > enough)
        assert not node_watch.answers(closed.getsockname())
        assert "d" not in watch.silent_nodes()
