"""The whole job on two workers against one, from an empty feature store to its table."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.processes import measured
from dist_train.benchmarks.recipe.subject import small_corpus
from dist_train.benchmarks.timing import Pass, seconds_of, with_ceiling
from dist_train.common import names
from dist_train.common.storage import Json, read_json

WORK, UNIT = "two workers, the whole job", "× one worker"
TARGET, SHARE_OF_CEILING = 1.8, 0.95


def recipe_workers(bench: Bench) -> list[Measurement]:
    if len(os.sched_getaffinity(0)) < 2:
        return [Measurement(WORK, None, UNIT, TARGET)]
    with small_corpus(bench.folder) as corpus:
        _run(bench, corpus, 1)
    return [two_against_one(partial(_run, bench, bench.corpus))]


def two_against_one(run: Callable[[int], Pass]) -> Measurement:
    """Compare runs on so many workers. After a miss, two independent runs show what is possible."""
    made = {"two": run(2), "one": run(1)}
    seconds = seconds_of(made)
    ratio, target, details = seconds["one"] / seconds["two"], TARGET, Json(seconds=seconds)
    if ratio < TARGET:
        with ThreadPoolExecutor() as threads:
            seconds["apart"] = max(each.seconds for each in threads.map(run, (1, 1)))
        details = with_ceiling(seconds)
        target = round(min(TARGET, SHARE_OF_CEILING * details["ceiling"]), 2)
    agrees = made["one"].answer == made["two"].answer
    return Measurement(WORK, ratio, UNIT, target, False, details, agrees)


def _run(bench: Bench, corpus: Path, workers: int) -> Pass:
    with bench.scratch() as folder:
        own = bench.recipe._replace(corpus=corpus, folder=folder)
        command = sys.executable, "-m", "dist_train", "run", own.job_file, f"--out={own.out}"
        options = f"--workers={workers}", *(f"--set={each}" for each in own.overrides)
        used = measured(*command, *options, cores=2, variables=own.variables)
        stages = read_json(own.out / names.RESULTS_FILE, names.RESULT_VERSION)["stages"]
    return Pass(used.seconds, {name: (s["objective"], s["test"]) for name, s in stages.items()})
