"""The jobs of adapted.toml and detectors.toml, and what tests read from runs."""

from pathlib import Path

from mlflow import MlflowClient, pyfunc

from dist_train.common.errors import Problems
from dist_train.corpus.transcripts import read_transcripts
from dist_train.experiments.tracking import tracking_uri
from dist_train.stages.registry import load_job

ADAPTED_JOB = Path(__file__).with_name("adapted.toml")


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
