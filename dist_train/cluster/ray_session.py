"""Starting a private Ray on loopback, or joining a cluster or the Ray of the calling program."""

import logging
import os
import socket
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from dist_train.cluster import ray_patches
from dist_train.common.errors import UserError
from dist_train.common.secrets import redacted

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
# Under `uv run`, Ray would upload the working folder, corpus and all, and install it for workers.
UV_UPLOAD = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"


@contextmanager
def local_ray(cpus: int, gpus: int = 0) -> Iterator[None]:
    """Start a private Ray that listens on loopback and contacts nothing."""
    with _session(LOCAL_ENVIRONMENT | {ENCLOSING_JOB: None, UV_UPLOAD: "0"}):
        import ray

        private = ray_patches.NO_PROBES | ray_patches.ON_LOOPBACK | ray_patches.NO_UPLOAD
        with ray_patches.replaced(private), ray_patches.without_agents():
            ray.init(
                address="local",
                num_cpus=cpus,
                num_gpus=gpus,
                include_dashboard=False,
                logging_level=logging.ERROR,
                _skip_env_hook=True,  # a user's hook would make an environment for the workers
            )
        yield


def is_connected() -> bool:
    """Whether the calling program uses Ray already."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


@contextmanager
def joined_ray(address: str | None) -> Iterator[tuple[float, float]]:
    """Connect to a running cluster, and yield its free CPUs and GPUs.

    The connection of the calling program is used as it is, and stays open.
    """
    if is_connected():
        _check_same_cluster(address)
        yield _free_resources()
        return
    assert address
    host = None if address == "auto" else check_reachable(address)
    uploads = UV_UPLOAD in os.environ  # then the user has chosen
    environment = LOOPBACK_ENVIRONMENT if host in LOOPBACK_HOSTS else {}
    with _session(environment | ({} if uploads else {UV_UPLOAD: "0"})):
        import ray

        try:
            with ray_patches.replaced({} if uploads else ray_patches.NO_UPLOAD):
                ray.init(address=address, logging_level=logging.ERROR)
        except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
            raise UserError(f"cannot join the Ray cluster at {address}: {error}") from None
        yield _free_resources()


def _free_resources() -> tuple[float, float]:
    import ray

    free = ray.available_resources()
    return free.get("CPU", 0), free.get("GPU", 0)


def _check_same_cluster(address: str | None) -> None:
    import ray

    if not address or address == "auto" or "://" in address:  # Ray Client has its own port
        return
    connected = ray.get_runtime_context().gcs_address
    (host, _, port), (own_host, _, own_port) = (e.rpartition(":") for e in (address, connected))
    with suppress(OSError):
        if port == own_port and (
            host in (own_host, *LOOPBACK_HOSTS) or socket.gethostbyname(host) == own_host
        ):
            return
    raise UserError(f"cannot join {address}: this program is connected to the Ray at {connected}")


@contextmanager
def _session(environment: Mapping[str, str | None]) -> Iterator[None]:
    changes = {**QUIET_ENVIRONMENT, **environment}
    earlier = {name: os.environ.get(name) for name in changes}
    _set_environment(changes)
    try:
        import ray

        try:
            yield
        finally:
            ray.shutdown()
    finally:
        _set_environment(earlier)


def _set_environment(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def check_reachable(address: str) -> str:
    """Return the host of an address that answers. Ray itself retries a dead one for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        port = parts.port or {"http": 80, "https": 443}.get(parts.scheme)
        if not (parts.hostname and port):
            raise ValueError("expected HOST:PORT or 'auto'")
        socket.create_connection((parts.hostname, port), CONNECT_SECONDS).close()
    except (OSError, ValueError) as error:
        message = f"cannot reach a Ray cluster at {address}: {error}"
        raise UserError(redacted(message, address)) from None
    return parts.hostname
