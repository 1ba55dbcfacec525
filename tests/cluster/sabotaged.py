"""The command line, with a death in the middle of each criterion's third pass."""

import os
import signal
import sys
from pathlib import Path

from dist_train.cli.app import main
from dist_train.cluster import ray_pool
from dist_train.training import passes


def is_first(mark):
    try:
        mark.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def sabotage(victim, marks, criteria):
    driver, accumulate, seen = os.getpid(), passes.accumulate_shard, []

    def strike():
        os.kill(driver if victim == "driver" else os.getpid(), signal.SIGKILL)

    def doomed(criterion, *rest):
        scored, unharmed = passes._scored, passes.accumulate_shard  # in the worker

        def half_way(*arguments):
            for index, each in enumerate(scored(*arguments)):
                if index == 3 and is_first(marks / criterion.name):
                    strike()
                yield each

        passes._scored = half_way
        try:
            return unharmed(criterion, *rest)
        finally:
            passes._scored = scored

    def counted(pool, criterion, *rest, whole=passes.accumulate):
        seen.append(criterion.name)
        due = criterion.name in criteria and seen.count(criterion.name) == 3
        passes.accumulate_shard = doomed if due else accumulate
        return whole(pool, criterion, *rest)

    passes.accumulate = counted


if __name__ == "__main__":
    victim, marks, criteria, fan_in, *sys.argv[1:] = sys.argv[1:]
    ray_pool.FAN_IN = int(fan_in)
    sabotage(victim, Path(marks), criteria.split(","))
    main()
