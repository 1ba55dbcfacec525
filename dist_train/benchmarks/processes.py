"""Running a command on a given number of cores, and taking its time and its peak memory."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from dist_train.common.errors import UserError

GIB = 2**30


class Usage(NamedTuple):
    seconds: float
    peak_gib: float  # resident, in its largest process
    output: str


def measured(*command: str | Path, cores: int = 1, folder: Path | None = None) -> Usage:
    """Run a command from a small launcher, as Linux adds a parent's memory to a child's peak."""
    launcher = [sys.executable, "-m", __name__, str(cores), *map(str, command)]
    done = subprocess.run(launcher, capture_output=True, text=True, cwd=folder, check=False)
    if done.returncode:
        raise UserError(f"{' '.join(launcher[4:])}: failed: {done.stderr.strip()[-2000:]}")
    return Usage(*json.loads(done.stdout))


def dist_train(*arguments: str | Path, cores: int = 1, folder: Path | None = None) -> Usage:
    return measured(sys.executable, "-m", "dist_train", *arguments, cores=cores, folder=folder)


def _launch(cores: str, *command: str) -> int:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(cores) :])
    started = time.perf_counter()
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    peak = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / GIB
    print(json.dumps(Usage(time.perf_counter() - started, peak, done.stdout)))
    print(done.stdout, file=sys.stderr)
    return done.returncode


if __name__ == "__main__":
    sys.exit(_launch(*sys.argv[1:]))
