"""Hosts on one machine, each with its own network, processes and home folder.

Their switch is in a namespace of its own too, which stands for the user's machine. No host has a
route beyond the switch, and the machine's own network is not touched.
"""

import itertools
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
# Its own folder covers those of all the others. It lasts until its input ends.
BOOT = """
mount --bind "$0" "$0/.." && mount -t tmpfs none /dev/shm && ip link set lo up && echo up &&
read -r _
"""
DROP_ALL = """
table inet cut {
    chain in { type filter hook input priority 0; iifname "eth0" drop; }
    chain out { type filter hook output priority 0; oifname "eth0" drop; }
}
"""


class Host:
    """`folder` is its home as seen from outside. Inside, every host's home has the same path."""

    def __init__(self, homes, number, environment, parent=None):
        self.folder, self.home, self.ip = homes / str(number), homes, f"10.77.0.{number}"
        self.folder.mkdir()
        private = dict.fromkeys(("HOME", "TMPDIR", "RAY_TMPDIR", "XDG_CACHE_HOME"), str(homes))
        self.environment = environment | private | {"PATH": PATH}
        # Anyone but root makes them inside one user namespace, the first host's.
        mapped = [] if os.geteuid() == 0 or parent else ["--map-root-user"]
        command = ["unshare", *mapped, "--net", "--pid", "--kill-child", "--mount-proc"]
        inside = parent.entering() if parent else []
        boot = [*inside, *command, "sh", "-c", BOOT, self.folder]
        self._outer = subprocess.Popen(boot, **PIPES, env=self.environment)
        assert self._outer.stdout.readline() == "up\n", "cannot make namespaces"
        (self.init,) = psutil.Process(self._outer.pid).children()
        self._started = []

    def entering(self, *namespaces):
        user = [] if os.geteuid() == 0 else ["--user", "--preserve-credentials"]
        return ["nsenter", f"--target={self.init.pid}", *user, *namespaces]

    def start(self, *command, variables=(), **options):
        inside = self.entering("--net", "--mount", "--pid", f"--wd={ROOT}")
        environment = self.environment | dict(variables)
        process = subprocess.Popen([*inside, *map(str, command)], env=environment, **options)
        self._started.append(process)
        return process

    def run(self, *command, given=None, **options):
        process = self.start(*command, **PIPES, stderr=subprocess.STDOUT, **options)
        printed = process.communicate(given, timeout=600)[0]
        return subprocess.CompletedProcess(command, process.returncode, printed)

    def must(self, *command, given=None):
        result = self.run(*command, given=given)
        assert result.returncode == 0, result.stdout

    def processes(self):
        found = self.init.children(recursive=True)
        for each in self._started:  # the nsenter itself is outside
            if each.poll() is None:
                found += psutil.Process(each.pid).children(recursive=True)
        return found

    def cut_off(self):
        self.must("nft", "--file", "-", given=DROP_ALL)

    def reconnect(self):
        self.must("nft", "delete", "table", "inet", "cut")

    def freeze(self):
        """Its kernel goes on accepting connections."""
        for each in self.processes():
            with suppress(psutil.NoSuchProcess):
                each.send_signal(signal.SIGSTOP)

    def kill(self):
        """The kernel ends all processes of a namespace with its first."""
        self._outer.kill()
        for each in (*self._started, self._outer):
            each.send_signal(signal.SIGCONT)  # an nsenter stops with its child, and must reap it
            if each.returncode is None:
                each.communicate()


class Network:
    def __init__(self, homes, environment):
        self._homes, self._environment, self._numbers = homes, environment, itertools.count(1)
        self.user = Host(homes, next(self._numbers), environment)
        self._hosts = [self.user]
        # Without an address of its own it would take a port's, and lose it with that host.
        switch = "ip link add switch address 02:00:00:00:00:01 up type bridge"
        self.user.must(*switch.split())
        self.user.must("ip", "address", "add", f"{self.user.ip}/24", "dev", "switch")

    def add_host(self):
        host = Host(self._homes, number := next(self._numbers), self._environment, self.user)
        self._hosts.append(host)
        link = (
            f"ip link add port{number} master switch up type veth peer eth0 netns {host.init.pid}"
        )
        subprocess.run(
            [*self.user.entering("--net"), *link.split()], env={"PATH": PATH}, check=True
        )
        host.must("ip", "address", "add", f"{host.ip}/24", "dev", "eth0")
        host.must("ip", "link", "set", "eth0", "up")
        return host

    def close(self):
        for host in reversed(self._hosts):
            host.kill()
