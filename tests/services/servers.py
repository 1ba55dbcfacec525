"""Servers that a test starts on loopback, and asking them."""

import json
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress

from tests.processes import kill_family

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(url, content=None):
    body = None if content is None else json.dumps(content).encode()
    request = urllib.request.Request(url, body, {"Content-Type": "application/json"})
    with DIRECT.open(request, timeout=600) as response:
        return json.loads(response.read().strip() or "true")


def eventually(check):
    for _ in range(480):
        with suppress(OSError):
            if found := check():
                return found
        time.sleep(0.25)
    raise AssertionError("it never came about")


@contextmanager
def serving(command, url, **options):
    """The process of a command, once `url` answers."""
    with subprocess.Popen(list(map(str, command)), **options) as server:
        try:
            eventually(lambda: server.poll() is not None or DIRECT.open(url).close() is None)
            assert server.poll() is None
            yield server
        finally:
            kill_family(server.pid)
