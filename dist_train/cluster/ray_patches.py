"""What Ray has no setting for, done by replacing some of its private names while it starts.

pyproject.toml bounds Ray to the release in which these were tested.
"""

import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from subprocess import list2cmdline
from typing import Any

from dist_train.common.errors import SurroundingsError

AGENTS = "dashboard", "runtime_env"
AGENT_PORTS = "metrics_agent", "metrics_export", "dashboard_agent_listen", "runtime_env_agent"
UNTIL_THE_NODE_ENDS = "input()"  # the node holds the other end of that pipe, and writes nothing


def _returning(value: object) -> Callable[..., object]:
    return lambda *arguments, **options: value


NO_PROBES = {
    # Even with dashboard and usage statistics off, this process asks cloud metadata services.
    "node.Node.start_api_server": _returning(None),
    # Accelerator detection can ask them too.
    "accelerators.get_all_accelerator_resource_names": _returning(()),
    # These two only slow the start: nothing autoscales, and workers print nothing.
    "node.Node.start_monitor": _returning(None),
    "node.Node.start_log_monitor": _returning(None),
}
# Ray reads the environment for these two on import, which may have happened already.
ON_LOOPBACK = {"ray_constants.ENABLE_RAY_CLUSTER": False}
NO_UPLOAD = {"ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}


@contextmanager
def replaced(values: Mapping[str, object]) -> Iterator[None]:
    """Give names under `ray._private` other values for a while."""
    with ExitStack() as restoring:
        for name, value in values.items():
            owner, attribute, original = _find(name)
            restoring.callback(setattr, owner, attribute, original)
            setattr(owner, attribute, value)
        yield


def without_agents() -> AbstractContextManager[None]:
    """Spare the start two seconds for a node's agents: of the dashboard, and of environments.

    A node needs a process in each one's place, and their ports, where -1 means unused.
    """
    _, _, start = _find(starter := "services.start_ray_process")
    idle = list2cmdline([sys.executable, "-I", "-S", "-c", UNTIL_THE_NODE_ENDS])
    flags = [f"--{name}_agent_command={idle}" for name in AGENTS]
    flags += [f"--{name}_port=-1" for name in AGENT_PORTS]

    def start_process(command: list[str], kind: str, **options: Any) -> Any:
        # Of two flags with one name, the later counts.
        return start([*command, *flags] if kind == "raylet" else command, kind, **options)

    # Without the second, Ray would import the dashboard's libraries to see if they are there.
    lacks_dashboard = _returning(ImportError())
    return replaced(
        {starter: start_process, "utils.get_dashboard_dependency_error": lacks_dashboard}
    )


def _find(name: str) -> tuple[object, str, Any]:
    import ray

    path, _, attribute = f"ray._private.{name}".rpartition(".")
    try:
        owner = pkgutil.resolve_name(path)
        return owner, attribute, getattr(owner, attribute)
    except (ImportError, AttributeError):
        raise SurroundingsError(
            f"Ray {ray.__version__} lacks {path}.{attribute}, which dist-train replaces to start "
            "it privately; install the Ray that dist-train asks for, or use --workers 0"
        ) from None
