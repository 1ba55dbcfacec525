"""Starting and ending processes. Every one that is ended here was started here."""

import os
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress

import psutil

from tests.builders import COMMAND


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def kill_family(pid):
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for each in (parent, *parent.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                each.kill()


@contextmanager
def running(*arguments, until, env=None):
    """The command, once it has printed a line that starts with `until`."""
    command, pipes = [COMMAND, *map(str, arguments)], {"stderr": subprocess.PIPE, "text": True}
    # A shell starts its background jobs deaf to Ctrl-C, and their children inherit that.
    hears = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, **pipes, **hears, env=env, start_new_session=True) as driver:
        try:
            seen = []
            while not (seen and seen[-1].startswith(until)):
                seen.append(driver.stderr.readline())
                assert seen[-1], "".join(seen)
            yield driver
        finally:
            if driver.poll() is None:
                kill_family(driver.pid)


def assert_ends_alone(driver, ending):
    """A terminal sends Ctrl-C to the whole group."""
    family = psutil.Process(driver.pid).children(recursive=True)
    assert len(family) > 3
    (os.killpg if ending == signal.SIGINT else os.kill)(driver.pid, ending)
    assert "Traceback" not in driver.communicate(timeout=60)[1]
    assert driver.returncode != 0
    assert_gone(family)


def assert_gone(processes):
    def lives(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    for _ in range(120):
        if not (processes := list(filter(lives, psutil.wait_procs(processes, timeout=0.5)[1]))):
            return
    raise AssertionError([each.cmdline() for each in processes])
