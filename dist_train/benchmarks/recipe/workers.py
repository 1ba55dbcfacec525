"""The whole job on two workers against one, from an empty feature store to its table."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.processes import measured
from dist_train.benchmarks.timing import Pass, seconds_of
from dist_train.common import names
from dist_train.common.storage import read_json

WORK, UNIT = "two workers, the whole job", "× one worker"
TARGET, SHARE_OF_CEILING = 1.8, 0.95


def recipe_workers(bench: Bench) -> list[Measurement]:
    if len(os.sched_getaffinity(0)) < 2:
        return [Measurement(WORK, None, UNIT, TARGET)]

    def run(workers: int) -> Pass:
        with bench.scratch() as folder:
            own = bench.recipe._replace(folder=folder)
            command = sys.executable, "-m", "dist_train", "run", own.job_file, f"--out={own.out}"
            options = f"--workers={workers}", *(f"--set={each}" for each in own.overrides)
            used = measured(*command, *options, cores=2, variables=own.variables)
            stages = read_json(own.out / names.RESULTS_FILE, names.RESULT_VERSION)["stages"]
        return Pass(used.seconds, {name: each["objective"] for name, each in stages.items()})

    with ThreadPoolExecutor() as threads:  # the control; it also compiles any kernel that is not
        apart = max(threads.map(run, (1, 1)), key=lambda each: each.seconds)
    made = {"apart": apart, "two": run(2), "one": run(1)}
    seconds = seconds_of(made)
    ceiling = 2 * seconds["one"] / seconds["apart"]
    target, details = (
        min(TARGET, SHARE_OF_CEILING * ceiling),
        {"seconds": seconds, "ceiling": ceiling},
    )
    ratio, agrees = seconds["one"] / seconds["two"], made["one"].answer == made["two"].answer
    return [Measurement(WORK, ratio, UNIT, round(target, 2), False, details, agrees)]
