"""An iteration on two Ray workers against one, from sending the model to updating it."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.pools import idle_pools
from dist_train.benchmarks.subject import Training, sized
from dist_train.benchmarks.timing import Pass, race, seconds_of, timed

UNIT, TARGET = "× one worker", 1.8
ROUNDS = 9  # two workers need a moment in which both cores are quiet


def workers(bench: Bench) -> list[Measurement]:
    if len(os.sched_getaffinity(0)) < 2:
        return [Measurement("two workers", None, UNIT, TARGET)]
    subject, rows = bench.subject, []
    with idle_pools(4) as new_pool:
        pools = [new_pool(count) for count in (1, 2, 1)]
        for model, stage in ((model, s) for model in subject.models for s in ("ml", "mmi")):
            one, two, other = (subject.training(stage, model, pool=pool) for pool in pools)
            apart = partial(_apart, one, other)
            best = race({"one": one.timed, "two": two.timed, "apart": apart}, ROUNDS)
            seconds = seconds_of(best)
            details = {"seconds": seconds, "ceiling": 2 * seconds["one"] / seconds["apart"]}
            agrees = best["one"].answer.objective == best["two"].answer.objective
            work = sized(f"two workers, {stage.upper()}", model)
            ratio = seconds["one"] / seconds["two"]
            rows.append(Measurement(work, ratio, UNIT, TARGET, False, details, agrees))
    return rows


def _apart(*trainings: Training) -> Pass:
    """Time iterations that share nothing: a control for what the machine's cores can give."""
    with ThreadPoolExecutor() as threads:
        return timed(lambda: list(threads.map(Training.iterate, trainings)))
