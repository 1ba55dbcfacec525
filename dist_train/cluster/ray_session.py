"""Starting a private Ray on loopback, or joining a cluster."""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock
from urllib.parse import urlsplit

from dist_train.common.errors import UserError

CONNECT_SECONDS = 10
LOOPBACK_HOSTS = ("127.0.0.1", "localhost", "::1")

QUIET_ENVIRONMENT = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}
# Despite its name this holds on Linux too. With clusters off, Ray takes the loopback address, and
# does not find its own by opening a socket toward a public DNS server.
LOOPBACK_ENVIRONMENT = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
# Ray lowers its workers' priority, so that any busy program beside a local run would starve it.
LOCAL_ENVIRONMENT = LOOPBACK_ENVIRONMENT | {"RAY_worker_niceness": "0"}


@contextmanager
def local_ray(cpus: int, gpus: int = 0) -> Iterator[None]:
    """Start a private Ray that listens on loopback and contacts nothing."""
    with _session(LOCAL_ENVIRONMENT):
        import ray

        # The agent of a full installation would gather metrics that no dashboard shows.
        minimal = "ray._private.utils.get_dashboard_dependency_error"
        with offline_start(), mock.patch(minimal, return_value=ImportError()):
            ray.init(
                address="local",
                num_cpus=cpus,
                num_gpus=gpus,
                include_dashboard=False,
                logging_level=logging.ERROR,
            )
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
