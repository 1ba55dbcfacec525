"""Running a command on a given number of cores, and taking its time and its peak memory."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from dist_train.common.errors import UserError

GIB = 2**30


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float  # of the command and all that it waited for
    peak_gib: float  # resident, in its largest process
    output: str


def measured(
    *command: str | Path,
    cores: int = 1,
    folder: Path | None = None,
    spare: int = 0,
    variables: Mapping[str, str] | None = None,
) -> Usage:
    """Run a command from a small launcher, as Linux adds a parent's memory to a child's peak.

    It gets the machine's last cores, but for `spare` ones, and these environment `variables`.
    """
    usable = sorted(os.sched_getaffinity(0), reverse=True)
    own = [usable[index % len(usable)] for index in range(spare, spare + cores)]
    launcher = [sys.executable, "-m", __name__, json.dumps(own), *map(str, command)]
    env = {**os.environ, **(variables or {})}
    done = subprocess.run(launcher, capture_output=True, cwd=folder, env=env, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip()[-2000:]
        raise UserError(f"{' '.join(launcher[4:])}: failed: {cause}")
    return Usage(*json.loads(done.stdout))


def dist_train(*arguments: str | Path, cores: int = 1, folder: Path | None = None) -> Usage:
    return measured(sys.executable, "-m", "dist_train", *arguments, cores=cores, folder=folder)


def _launch(cores: str, *command: str) -> int:
    os.sched_setaffinity(0, json.loads(cores))
    started = time.perf_counter()
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, errors="replace", check=False)
    seconds, used = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = 1024 * used.ru_maxrss / GIB
    print(json.dumps(Usage(seconds, used.ru_utime + used.ru_stime, peak, done.stdout)))
    print(done.stdout, file=sys.stderr)
    return done.returncode


if __name__ == "__main__":
    sys.exit(_launch(*sys.argv[1:]))
