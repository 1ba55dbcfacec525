"""An iteration on two Ray workers against one, from sending the model to updating it."""

import os
from functools import partial

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.pools import idle_pools
from dist_train.benchmarks.subject import sized
from dist_train.benchmarks.timing import race, seconds_of, timed_apart, with_ceiling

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
            apart = partial(timed_apart, one.iterate, other.iterate)
            best = race({"one": one.timed, "two": two.timed, "apart": apart}, ROUNDS)
            seconds = seconds_of(best)
            details = with_ceiling(seconds)
            agrees = best["one"].answer.objective == best["two"].answer.objective
            work = sized(f"two workers, {stage.upper()}", model)
            ratio = seconds["one"] / seconds["two"]
            rows.append(Measurement(work, ratio, UNIT, TARGET, False, details, agrees))
    return rows
