"""A Ray node, kept from the cloud's metadata services. It ends with its input."""

import json
import sys
from unittest import mock

import psutil
from ray._private import services
from ray._private.node import Node
from ray._private.parameter import RayParams

from dist_train.cluster.ray_patches import NO_PROBES, replaced
from tests.processes import kill_family

start_api_server, start_process = Node.start_api_server, services.start_ray_process


def with_jobs_alone(command, *arguments, **options):
    """Of the dashboard's modules, the one for usage statistics would ask those services."""
    if any(part.endswith("dashboard.py") for part in command):
        command = [*command, "--modules-to-load=JobHead,NodeHead"]
    return start_process(command, *arguments, **options)


if __name__ == "__main__":
    with (
        replaced(NO_PROBES),
        mock.patch.object(Node, "start_api_server", start_api_server),
        mock.patch.object(services, "start_ray_process", with_jobs_alone),
    ):
        given = {"node_ip_address": "127.0.0.1"} | json.loads(sys.argv[1])
        small = {"object_store_memory": 200_000_000, "min_worker_port": 0, "max_worker_port": 0}
        parameters = RayParams(node_manager_port=0, **small, **given)
        node = Node(
            parameters, head="gcs_address" not in given, shutdown_at_exit=False, spawn_reaper=False
        )
    print("started", flush=True)
    sys.stdin.read()
    for child in psutil.Process().children():
        kill_family(child.pid)
