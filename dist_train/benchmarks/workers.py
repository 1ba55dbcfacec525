"""An iteration on two Ray workers against one, from sending the model to updating it."""

import os

from dist_train.benchmarks.bench import Bench, Row
from dist_train.benchmarks.pools import idle_pools
from dist_train.benchmarks.subject import sized
from dist_train.benchmarks.timing import race, seconds_of

UNIT, TARGET = "× one worker", 1.8


def workers(bench: Bench) -> list[Row]:
    if len(os.sched_getaffinity(0)) < 2:
        return [Row("two workers", None, UNIT, TARGET)]
    subject, rows = bench.subject, []
    with idle_pools(3) as new_pool:
        pools = {"one": new_pool(1), "two": new_pool(2)}
        for model, stage in ((model, s) for model in subject.models for s in ("ml", "mmi")):
            sides = {
                k: subject.training(stage, model, pool=pool).timed for k, pool in pools.items()
            }
            best = race(sides, rounds=9)  # two workers need a moment in which both cores are quiet
            one, two = best.values()
            work = sized(f"two workers, {stage.upper()}", model)
            details, agrees = (
                {"seconds": seconds_of(best)},
                one.answer.objective == two.answer.objective,
            )
            rows.append(Row(work, one.seconds / two.seconds, UNIT, TARGET, False, details, agrees))
    return rows
