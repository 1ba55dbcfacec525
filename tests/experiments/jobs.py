"""The jobs of adapted.toml and detectors.toml, and what tests read from runs."""

import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from mlflow import MlflowClient, pyfunc

from dist_train.common.errors import Problems
from dist_train.corpus.transcripts import read_transcripts
from dist_train.experiments.tracking import tracking_uri
from dist_train.stages.registry import load_job

ADAPTED_JOB = Path(__file__).with_name("adapted.toml")
NETWORK_JOB = ADAPTED_JOB.with_name("networks.toml")


def adapted_job(corpus, *overrides):
    return load_job(ADAPTED_JOB, [f"corpus.path={corpus}", *overrides])


def detector_job(corpus, *overrides, stages=None):
    job = load_job(ADAPTED_JOB.with_name("detectors.toml"), [f"corpus.path={corpus}", *overrides])
    kept = {name: job.stages[name] for name in stages or job.stages}
    return job.model_copy(update={"stages": kept})


def tracked_runs(experiment):
    client = MlflowClient(tracking_uri())
    return client, client.search_runs([client.get_experiment_by_name(experiment).experiment_id])


def predicted(model, audio):
    """By MLflow, from the model directory."""
    return pyfunc.load_model(str(model)).predict(list(map(str, audio))).set_index("id")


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


def word_job(corpus, stage, *overrides):
    job = load_job(ADAPTED_JOB.with_name("words.toml"), [f"corpus.path={corpus}", *overrides])
    return job.up_to(stage)


def audio_of(corpus, references):
    return [next(corpus.rglob(f"{key}.wav")) for key in transcripts(references)]


def logged(experiment):
    """All that MLflow has of an experiment's runs, by their names below their parents'."""
    client, runs = tracked_runs(experiment)
    names = {run.info.run_id: run.info.run_name for run in runs}

    def files(run, folder=None):
        for each in client.list_artifacts(run, folder):
            yield from files(run, each.path) if each.is_dir else [each.path.split("+time")[0]]

    found = {}
    for run in runs:
        key, tags = run.info.run_id, dict(run.data.tags)
        name = "/".join(filter(None, [names.get(tags.pop("mlflow.parentRunId", None)), names[key]]))
        assert name not in found
        curves = {k: client.get_metric_history(key, k) for k in ("objective", "final_dev_error")}
        found[name] = {
            "status": run.info.status,
            "tags": tags,
            "params": run.data.params,
            "metrics": run.data.metrics,
            "curves": {k: sorted((p.step, p.value) for p in own) for k, own in curves.items()},
            "files": sorted(files(key)),
        }
    return found


def start_together(folder, count, *storage):
    """Run together.py, and return its processes' messages."""
    command = [sys.executable, Path(__file__).with_name("together.py"), folder, str(count)]
    result = subprocess.run([*command, *storage], capture_output=True, text=True, cwd=folder)
    assert result.returncode == 0, result.stderr
    return result.stderr


@contextmanager
def dead_port():
    """A loopback port that is ours, and refuses every connection."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound.getsockname()[1]


def network_job(corpus, *overrides):
    return load_job(NETWORK_JOB, [f"corpus.path={corpus}", *overrides])
