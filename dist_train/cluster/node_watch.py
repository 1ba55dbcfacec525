"""Noticing within seconds that a node is cut off or frozen, which takes Ray over a minute.

The driver greets the Ray process of each node that has a worker. That process answers from threads
of its own, so a worker that is merely busy never makes its node look silent.
"""

import math
import socket
import threading
import time
from typing import TypeAlias

Address: TypeAlias = tuple[str, int]

GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"  # how every gRPC connection opens (RFC 9113)
INTERVAL, TIMEOUT = 0.5, 2.0  # seconds
MOST_MISSES = 600  # by then Ray has given the node up, and its address may be another's


def answers(address: Address) -> bool:
    """Whether a running process is there. For a frozen one, the kernel accepts and says nothing."""
    try:
        with socket.create_connection(address, TIMEOUT) as connection:
            connection.sendall(GREETING)
            connection.recv(4096)
    except ConnectionResetError:  # as from a server that wants TLS
        return True
    except OSError:
        return False
    return True


class NodeWatch:
    """For how long each node has been silent. One that never answered is left to Ray's checks."""

    def __init__(self) -> None:
        self._addresses: dict[str, Address] = {}
        self._silence: dict[str, float] = {}  # in seconds, from a node's first answer on

    def watch(self, node: str, address: Address) -> None:
        if node not in self._addresses:
            self._addresses[node] = address
            threading.Thread(target=self._keep_asking, args=[node], daemon=True).start()

    def forget(self, node: str) -> None:
        self._addresses.pop(node, None)

    def give_up(self, node: str) -> None:
        """Have a silent node count as silent for ever, until it answers."""
        self._silence[node] = math.inf

    def close(self) -> None:
        self._addresses = {}

    def silent_nodes(self) -> frozenset[str]:
        return frozenset(node for node in list(self._addresses) if self._silence.get(node))

    def answers_now(self, node: str) -> bool:
        if self._silence.get(node) == 0:
            self._ask(node)
        return not self._silence.get(node)

    def silence(self, node: str) -> float:
        """The seconds for which a node has been silent, or 0 while most remaining nodes are.

        The fault is then probably in the driver's link, and moving their shards would not help.
        """
        if (seconds := self._silence.get(node, 0)) in (0, math.inf):
            return seconds
        others = [self._silence.get(each, 0) for each in list(self._addresses)]
        answering, silent = others.count(0), sum(0 < each < math.inf for each in others)
        return seconds if silent <= answering else 0

    def _keep_asking(self, node: str) -> None:
        misses = 0
        while node in self._addresses and misses < MOST_MISSES:
            self._ask(node)
            misses = misses + 1 if self._silence.get(node) != 0 else 0
            time.sleep(INTERVAL)

    def _ask(self, node: str) -> None:
        started = time.monotonic()
        if (address := self._addresses.get(node)) and answers(address):
            self._silence[node] = 0
        elif node in self._silence:  # the time that the driver was suspended must not count
            self._silence[node] += min(time.monotonic() - started, TIMEOUT) + INTERVAL
