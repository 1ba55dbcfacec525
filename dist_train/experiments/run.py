"""Running a job from its corpus to results.json."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from dist_train import __version__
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
from dist_train.experiments.progress import Report, report_nothing
from dist_train.experiments.stage import StageRunner
from dist_train.experiments.stage_base import log_result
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
    with output.locked(out):
        tracker = Tracker(job.experiment)
        with open_pool(workers, address, corpus.size) as pool:
            corpus, entries = job_entries(job, corpus, job.store, pool, out, report)
            runner = _JobRunner(job, out, further, pool, tracker, report)
            if job.corpus.folds:
                return runner.cross_validate(corpus, entries)
            return runner.train(make_dataset(corpus, entries, job.corpus, out))


@dataclass(frozen=True)
class _JobRunner:
    job: Job | ClassifierJob
    out: Path
    further: Json  # by stage: what its result depends on, beyond its keys and the data
    pool: Pool
    tracker: Tracker
    report: Report

    def train(self, data: Dataset) -> Json:
        job, rest = self.job, (data, self.pool, self.out, self.report)
        stages = StageRunner(job, *rest) if isinstance(job, Job) else ClassifierRunner(job, *rest)
        return self._record(data.description(), stages.run)

    def cross_validate(self, corpus: Corpus, entries: Entries) -> Json:
        """Each fold is an ordinary run in a folder of its own."""
        job, folds = self.job, []
        if isinstance(job, Job):
            _warn_of_seen_text(job, corpus)
        for fold in range(job.corpus.folds):
            folder, label = fold_folder(self.out, fold), fold_label(fold)

            def report(
                task: str, done: int, total: int, note: str = "", label: str = label
            ) -> None:
                self.report(f"{label} {task}", done, total, note)

            named = job.model_copy(update={"name": f"{job.name} {label}"})
            runner = replace(self, job=named, out=folder, report=report)
            folds.append(runner.train(make_dataset(corpus, entries, job.corpus, folder, fold)))

        def pooled(name: str, _: Run) -> Json:
            return pool_stage(self.out, job, name, [f["stages"][name] for f in folds])

        described = [each["data"] for each in folds]
        skipped = max(each["skipped"] for each in described)
        identity = fingerprint({"folds": described})
        return self._record(
            {"fingerprint": identity, "skipped": skipped, "folds": described}, pooled
        )

    def _record(self, data: Json, run_stage: Callable[[str, Run], Json]) -> Json:
        """Get each stage's result in turn, into results.json and MLflow."""
        job, out = self.job, self.out
        key = output.claim(out, job, output.stage_inputs(job, data["fingerprint"], self.further))
        shared = flattened(job.model_dump(mode="json", exclude={"stages"}))
        tags = {"job": job.name, "data": data["fingerprint"], "dist_train.version": __version__}
        only_recognizes = isinstance(job, Job) and not (job.detection or job.spotting)
        results: Json = {"job": job.name, "data": data, "stages": {}}

        with self.tracker.run(
            key, job.name, shared, tags | {"out": str(out.absolute())}
        ) as job_run:
            job_run.log_metrics({"skipped": data["skipped"]})
            for name, stage in job.stages.items():
                settings = shared | flattened(job.stage_settings(name))
                stage_tags = tags | {
                    "mlflow.parentRunId": job_run.id,
                    "stage": name,
                    "criterion": stage.method[0],
                    "optimizer": stage.method[1],
                }
                with self.tracker.run(f"{key}-{name}", name, settings, stage_tags) as stage_run:
                    results["stages"][name] = run_stage(name, stage_run)
                    if not only_recognizes or stage.optimizer.learns_filters:
                        from dist_train.experiments.stage_report import write_report  # matplotlib

                        write_report(job, name, results["stages"], out / name)
                    log_result(stage_run, results["stages"][name], out / name)
                write_json(out / names.RESULTS_FILE, names.VERSION, results)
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
