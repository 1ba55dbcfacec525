"""The benchmark of a network, on a machine of one core."""

import os

from dist_train.benchmarks.bench import Bench
from dist_train.benchmarks.network import network
from dist_train.common.progress import report_nothing
from dist_train.experiments.run import run_job

JOB = """
corpus.path = "unused"
[stages.ml]
criterion = "ml"
iterations = 2
score = false
[stages.ce]
start = "ml"
criterion = "ce"
network = { layers = 1, width = 8 }
"""


def test_it_times_the_loss_beside_the_network_of_the_job(synthetic, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    in_process = lambda job, out, report: run_job(job, out, 0)  # noqa: E731
    monkeypatch.setattr("dist_train.benchmarks.bench.run_job", in_process)
    (path := tmp_path / "job.toml").write_text(JOB)
    loss, workers = network(Bench(synthetic, tmp_path, report_nothing, path))
    seconds = loss.details["seconds"]
    assert loss.figure == seconds["lf_mmi"] / seconds["network"]
    assert workers.verdict == "not run"
