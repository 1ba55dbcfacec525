"""Starting a private Ray on loopback, or joining a cluster."""

import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from subprocess import list2cmdline
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

from dist_train.common.errors import UserError

CONNECT_SECONDS = 10
LOOPBACK_HOSTS = ("127.0.0.1", "localhost", "::1")

QUIET_ENVIRONMENT = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}
# Despite its name this holds on Linux too. With clusters off, Ray takes the loopback address, and
# does not find its own by opening a socket toward a public DNS server.
LOOPBACK_ENVIRONMENT = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
# Only a dashboard would show these records, and they add to the cost of every call.
NO_RECORDS = {
    "RAY_enable_metrics_collection": "0",
    "RAY_enable_timeline": "0",
    "RAY_event_stats": "0",
    "RAY_task_events_report_interval_ms": "0",
}
# Ray lowers its workers' priority, so that any busy program beside a local run would starve it.
LOCAL_ENVIRONMENT = LOOPBACK_ENVIRONMENT | NO_RECORDS | {"RAY_worker_niceness": "0"}
ENCLOSING_JOB = "RAY_JOB_CONFIG_JSON_ENV_VAR"  # it names an environment on another cluster
AGENTS = "dashboard", "runtime_env"
AGENT_PORTS = "metrics_agent", "metrics_export", "dashboard_agent_listen", "runtime_env_agent"
UNTIL_THE_NODE_ENDS = "input()"  # the node holds the other end of that pipe, and writes nothing


@contextmanager
def local_ray(cpus: int, gpus: int = 0) -> Iterator[None]:
    """Start a private Ray that listens on loopback and contacts nothing."""
    with _session(LOCAL_ENVIRONMENT):
        import ray

        os.environ.pop(ENCLOSING_JOB, None)  # the session puts it back
        with offline_start(), _without_agents():
            ray.init(
                address="local",
                num_cpus=cpus,
                num_gpus=gpus,
                include_dashboard=False,
                logging_level=logging.ERROR,
                _skip_env_hook=True,  # under `uv run`, it would make an environment for the workers
            )
        yield


@contextmanager
def _without_agents() -> Iterator[None]:
    """Spare the start two seconds for a node's agents: of the dashboard, and of environments.

    A node needs a process in each one's place, and their ports, where -1 means unused.
    """
    from ray._private import services

    start = services.start_ray_process
    idle = list2cmdline([sys.executable, "-I", "-S", "-c", UNTIL_THE_NODE_ENDS])
    flags = [f"--{name}_agent_command={idle}" for name in AGENTS]
    flags += [f"--{name}_port=-1" for name in AGENT_PORTS]

    def start_process(command: list[str], kind: str, **options: Any) -> Any:
        # Of two flags with one name, the later counts.
        return start([*command, *flags] if kind == "raylet" else command, kind, **options)

    with (
        mock.patch.object(services, "start_ray_process", start_process),
        # Or Ray would import the dashboard's libraries, to see if they are there.
        mock.patch("ray._private.utils.get_dashboard_dependency_error", return_value=ImportError()),
    ):
        yield


@contextmanager
def offline_start() -> Iterator[None]:
    """Turn off what Ray has no setting for. If Ray renames these, the patches fail loudly."""
    with (
        # Even with dashboard and usage statistics off, this process asks cloud metadata services.
        mock.patch("ray._private.node.Node.start_api_server"),
        # Accelerator detection can ask them too.
        mock.patch("ray._private.accelerators.get_all_accelerator_resource_names", return_value=()),
        # These two only slow the start: nothing autoscales, and workers print nothing.
        mock.patch("ray._private.node.Node.start_monitor"),
        mock.patch("ray._private.node.Node.start_log_monitor"),
        # Ray reads the environment for this on import, which may have happened already.
        mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
    ):
        yield


@contextmanager
def joined_ray(address: str) -> Iterator[tuple[float, float]]:
    """Connect to a running cluster, and yield its free CPUs and GPUs."""
    host = None if address == "auto" else check_reachable(address)
    with _session(LOOPBACK_ENVIRONMENT if host in LOOPBACK_HOSTS else {}):
        import ray

        try:
            ray.init(address=address, logging_level=logging.ERROR)
        except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
            raise UserError(f"cannot join the Ray cluster at {address}: {error}") from None
        free = ray.available_resources()
        yield free.get("CPU", 0), free.get("GPU", 0)


@contextmanager
def _session(environment: dict[str, str]) -> Iterator[None]:
    with mock.patch.dict(os.environ, QUIET_ENVIRONMENT | environment):
        import ray

        try:
            yield
        finally:
            ray.shutdown()


def check_reachable(address: str) -> str:
    """Return the host of an address that answers. Ray itself retries a dead one for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        port = parts.port or {"http": 80, "https": 443}.get(parts.scheme)
        if not (parts.hostname and port):
            raise ValueError("expected HOST:PORT or 'auto'")
        socket.create_connection((parts.hostname, port), CONNECT_SECONDS).close()
    except (OSError, ValueError) as error:
        raise UserError(f"cannot reach a Ray cluster at {address}: {error}") from None
    return parts.hostname
