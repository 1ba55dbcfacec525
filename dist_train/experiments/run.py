"""Running a job from its corpus to results.json."""

from pathlib import Path

from dist_train import __version__
from dist_train.cluster.workers import open_pool
from dist_train.common.settings import flattened
from dist_train.common.storage import Json, write_json
from dist_train.corpus.reading import read_corpus
from dist_train.experiments import output
from dist_train.experiments.dataset import SKIPS_FILE, Dataset, fill_store, make_dataset
from dist_train.experiments.job import Job
from dist_train.experiments.progress import Report, report_nothing
from dist_train.experiments.stage import StageRunner
from dist_train.experiments.tracking import Tracker


def run_job(
    job: Job,
    out: Path,
    workers: int | None = None,
    address: str | None = None,
    report: Report = report_nothing,
) -> Json:
    """Train the stages that `out` does not hold yet, and return the content of results.json."""
    corpus = read_corpus(job.corpus)
    with output.locked(out):
        tracker = Tracker(job.experiment)
        with open_pool(workers, address, corpus.size) as pool:
            entries = fill_store(corpus, job.frontend, job.store, pool, report)
            data = make_dataset(corpus, entries, job.corpus, out)
            pool.deal(data.sets)
            return _run_stages(StageRunner(job, data, pool, out, report), tracker)


def _run_stages(runner: StageRunner, tracker: Tracker) -> Json:
    job, data, out = runner.job, runner.data, runner.out
    key = output.claim(out, job, output.stage_inputs(job, data.fingerprint))
    shared = flattened(job.model_dump(mode="json", exclude={"stages"}))
    tags = {"job": job.name, "data": data.fingerprint, "dist_train.version": __version__}
    results: Json = {"job": job.name, "data": _describe(data), "stages": {}}

    with tracker.run(key, job.name, shared, tags | {"out": str(out.absolute())}) as job_run:
        job_run.log_metrics({"skipped": len(data.skips)})
        for name, stage in job.stages.items():
            settings = shared | flattened(stage.model_dump(mode="json"))
            stage_tags = tags | {
                "mlflow.parentRunId": job_run.id,
                "stage": name,
                "criterion": stage.criterion.name,
                "optimizer": stage.optimizer.name,
            }
            with tracker.run(f"{key}-{name}", name, settings, stage_tags) as stage_run:
                results["stages"][name] = runner.run(name, stage_run)
            write_json(out / output.RESULTS_FILE, output.VERSION, results)
        job_run.log_files(
            [out / name for name in (output.RESULTS_FILE, output.JOB_FILE, SKIPS_FILE)]
        )
    return results


def _describe(data: Dataset) -> Json:
    return {
        "fingerprint": data.fingerprint,
        "skipped": len(data.skips),
        "dev_speakers": data.speakers["dev"],
        **data.summary(),
    }
