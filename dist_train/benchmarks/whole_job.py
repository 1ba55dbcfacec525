"""The quick job as a user runs it, on two cores, with no features and no MLflow database yet."""

import os
from unittest import mock

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.processes import dist_train
from dist_train.benchmarks.timing import Pass, race
from dist_train.common import names
from dist_train.common.storage import read_json
from dist_train.config.shipped import MAIN_JOB, shipped_job


def whole_job(bench: Bench) -> list[Measurement]:
    def run() -> Pass:
        settings = f"--set=corpus.path={bench.corpus}", "--set=store=store", "--out=out"
        with bench.scratch() as folder, mock.patch.dict(os.environ, MLFLOW_TRACKING_URI=""):
            used = dist_train("run", shipped_job(MAIN_JOB), *settings, cores=2, folder=folder)
            stages = read_json(folder / "out" / names.RESULTS_FILE, names.RESULT_VERSION)["stages"]
        return Pass(used.seconds, {name: each["test"]["wer"] for name, each in stages.items()})

    seconds, rates = race({"job": run}, rounds=2)["job"]  # the first may have kernels to compile
    work = f"{MAIN_JOB}.toml, audio to table"
    return [Measurement(work, seconds, "seconds", 30, True, {"test_wer": rates})]
