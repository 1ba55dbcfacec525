"""The job of adapted.toml, and what tests read from runs."""

from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.corpus.transcripts import read_transcripts
from dist_train.experiments.job_file import load_job

ADAPTED_JOB = Path(__file__).with_name("adapted.toml")


def adapted_job(corpus, *overrides):
    return load_job(ADAPTED_JOB, [f"corpus.path={corpus}", *overrides])


def transcripts(path):
    problems = Problems()
    lines = read_transcripts(path, problems)
    problems.raise_if_any()
    return {key: line.text.split() for key, line in lines.items()}


def stop_at(stage, iteration):
    def report(task, done, total, note=""):
        if (task, done) == (stage, iteration + 1):
            raise KeyboardInterrupt

    return report
