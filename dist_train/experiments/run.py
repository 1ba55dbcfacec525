"""Running a job from its corpus to results.json."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dist_train.cluster.pool import Pool
from dist_train.cluster.workers import open_pool
from dist_train.common.settings import flattened
from dist_train.common.storage import Json, fingerprint, write_json
from dist_train.corpus.reading import Corpus
from dist_train.experiments import names, output
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.classifier_stage import ClassifierRunner
from dist_train.experiments.dataset import Dataset, make_dataset
from dist_train.experiments.folds import fold_folder, fold_label, pool_stage
from dist_train.experiments.job import Job
from dist_train.experiments.preflight import read_checked
from dist_train.experiments.prepare import job_entries
from dist_train.experiments.progress import Report, Watch, labelled, report_nothing
from dist_train.experiments.reports.stage import write_report
from dist_train.experiments.stage import StageRunner
from dist_train.experiments.stage_base import BaseRunner, log_result
from dist_train.experiments.store_filling import Entries
from dist_train.experiments.tracking import Run, Tracker

log = logging.getLogger(__name__)


def run_job(
    job: Job | ClassifierJob,
    out: Path,
    workers: int | None = None,
    address: str | None = None,
    report: Report = report_nothing,
) -> Json:
    """Train the stages that `out` does not hold yet, and return the content of results.json."""
    corpus, further = read_checked(job)
    with (
        output.locked(out),
        Tracker(job.experiment) as tracker,
        open_pool(workers, address, corpus.size, job.device, job.cluster) as pool,
    ):
        corpus, entries = job_entries(job, corpus, job.store, pool, out, report)
        runner = JobRunner(job, out, further, pool, tracker, report)
        if job.corpus.folds:
            return runner.cross_validate(corpus, entries)
        return runner.train(make_dataset(corpus, entries, job.corpus, out))


def stage_runner(
    job: Job | ClassifierJob, data: Dataset, pool: Pool, out: Path, report: Report
) -> BaseRunner[Any]:
    rest = data, pool, out, report
    return StageRunner(job, *rest) if isinstance(job, Job) else ClassifierRunner(job, *rest)


def stage_labels(job: Job | ClassifierJob, name: str, data: str) -> tuple[Json, dict[str, str]]:
    """The parameters and the tags of a stage's run in MLflow."""
    criterion, optimizer = job.stages[name].method
    tags = {"job": job.name, "data": data, "stage": name}
    settings = _shared_settings(job) | flattened(job.stage_settings(name))
    return settings, tags | {"criterion": criterion, "optimizer": optimizer}


def _shared_settings(job: Job | ClassifierJob) -> Json:
    return flattened(job.model_dump(mode="json", exclude={"stages"}))


@dataclass(frozen=True)
class JobRunner:
    job: Job | ClassifierJob
    out: Path
    further: Json  # by stage: what its result depends on, beyond its keys and the data
    pool: Pool
    tracker: Tracker
    report: Report
    parent: Run | None = None

    def train(self, data: Dataset) -> Json:
        stages = stage_runner(self.job, data, self.pool, self.out, self.report)
        return self._record(data.description(), stages.run)

    def cross_validate(self, corpus: Corpus, entries: Entries) -> Json:
        """Each fold is an ordinary run in a folder of its own."""
        job, folds = self.job, []
        if isinstance(job, Job):
            _warn_of_seen_text(job, corpus)
        for fold in range(job.corpus.folds):
            folder, label = fold_folder(self.out, fold), fold_label(fold)
            named = job.model_copy(update={"name": f"{job.name} {label}"})
            runner = replace(self, job=named, out=folder, report=labelled(self.report, label))
            folds.append(runner.train(make_dataset(corpus, entries, job.corpus, folder, fold)))

        def pooled(name: str, _: Watch) -> Json:
            return pool_stage(self.out, job, name, [f["stages"][name] for f in folds])

        described = [each["data"] for each in folds]
        skipped = max(each["skipped"] for each in described)
        identity = fingerprint({"folds": described})
        return self._record(
            {"fingerprint": identity, "skipped": skipped, "folds": described}, pooled
        )

    def _record(self, data: Json, run_stage: Callable[[str, Watch], Json]) -> Json:
        """Get each stage's result in turn, into results.json and MLflow."""
        job, out = self.job, self.out
        key = output.claim(out, job, output.stage_inputs(job, data["fingerprint"], self.further))
        tags = {"job": job.name, "data": data["fingerprint"], "out": str(out.absolute())}
        results: Json = {"job": job.name, "data": data, "stages": {}}

        with self.tracker.run(key, job.name, _shared_settings(job), tags, self.parent) as job_run:
            job_run.log_metrics({"skipped": data["skipped"]})
            for name in job.stages:
                labels = stage_labels(job, name, data["fingerprint"])
                with self.tracker.run(f"{key}-{name}", name, *labels, job_run) as stage_run:
                    results["stages"][name] = run_stage(name, stage_run.log_curves)
                    write_report(job, name, results["stages"], out / name)
                    log_result(stage_run, results["stages"][name], out / name)
                write_json(out / names.RESULTS_FILE, names.RESULT_VERSION, results)
            files = (names.RESULTS_FILE, names.JOB_FILE, names.SKIPS_FILE)
            job_run.log_files([out / name for name in files])
        return results


def _warn_of_seen_text(job: Job, corpus: Corpus) -> None:
    used = any(job.decoding(name).language_model == "corpus" for name in job.stages)
    if used and corpus.language_model and not corpus.language_model.is_uniform:
        log.warning(
            "folds test on the training set too, so if the corpus's language model was made from "
            "its text, the error rates are too low; decode.language_model = 'bigram' or 'unigram' "
            "estimates one for each fold"
        )
