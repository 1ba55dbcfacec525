"""Processes that open new databases at one instant: `python together.py FOLDER COUNT [URL]`.

They are forked after the imports, which would otherwise spread them over seconds.
"""

import multiprocessing
import sys
from pathlib import Path

import mlflow.store.tracking.sqlalchemy_store  # noqa: F401
from optuna.trial import TrialState

from dist_train.experiments.sweeps.file import SweepSettings
from dist_train.experiments.sweeps.study import Study
from dist_train.experiments.tracking import Tracker

SEARCH = {"x": {"low": 0.0, "high": 1.0}}


def start(number, barrier, folder, storage):
    barrier.wait()
    with Tracker("together") as tracker, tracker.run(str(number), f"job {number}", {}, {}):
        pass
    settings = SweepSettings(job=Path("job"), stage="ml", trials=10, search=SEARCH)
    barrier.wait()
    study = Study(settings, "together", storage, folder)
    while asked := study.next_trial():
        study.finish(asked[0], TrialState.COMPLETE, asked[1]["x"], "")


if __name__ == "__main__":
    folder, count, storage = Path(sys.argv[1]), int(sys.argv[2]), "".join(sys.argv[3:])
    forks = multiprocessing.get_context("fork")
    shared = forks.Barrier(count), folder, storage
    processes = [forks.Process(target=start, args=(number, *shared)) for number in range(count)]
    for each in processes:
        each.start()
    for each in processes:
        each.join()
    sys.exit(sum(bool(each.exitcode) for each in processes))
