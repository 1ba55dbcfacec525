"""Running a job from its corpus to results.json."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from dist_train.cluster.pool import Pool
from dist_train.cluster.workers import open_pool
from dist_train.common import names
from dist_train.common.imports import allowing
from dist_train.common.progress import Report, labelled, report_nothing
from dist_train.common.storage import Json, fingerprint, write_json
from dist_train.config.job import Job
from dist_train.experiments import output, records
from dist_train.experiments.prepare import datasets
from dist_train.experiments.tracked_run import Run
from dist_train.experiments.tracking import Tracker
from dist_train.inference.packaging import describe_for_mlflow
from dist_train.results.result import Result
from dist_train.stages.base import StageContext
from dist_train.stages.registry import make_stage
from dist_train.training.dataset import Dataset


def run_job(
    job: Job,
    out: Path,
    workers: int | None = None,
    address: str | None = None,
    report: Report = report_nothing,
) -> Json:
    """Train the stages that `out` does not hold yet, and return the content of results.json."""
    further = job.further_inputs(corpus := job.read_corpus())
    with (
        output.locked(out),
        Tracker(job.experiment) as tracker,
        open_pool(workers, address, corpus.size, job.device, job.cluster) as pool,
    ):
        tracker.start()
        corpus, entries = job.fill_store(corpus, job.store, pool, out, report)
        data = datasets(corpus, entries, job.corpus, out)
        results = []
        for context in contexts(job, data, pool, out, report):
            results.append(run_stages(context, further, tracker))
        if not job.corpus.folds:
            return results[0]
        whole = StageContext(job, context.data, pool, out, report)
        return run_stages(whole, further, tracker, results)


def contexts(
    job: Job, folds: Iterable[Dataset], pool: Pool, out: Path, report: Report
) -> Iterator[StageContext[Job]]:
    """Yield the job itself, or each of its folds as an ordinary run in a folder of its own."""
    for fold, data in enumerate(folds):
        if not job.corpus.folds:
            yield StageContext(job, data, pool, out, report)
        else:
            folder, label = names.fold_folder(out, fold), names.fold_label(fold)
            named = job.model_copy(update={"name": f"{job.name} {label}"})
            yield StageContext(named, data, pool, folder, labelled(report, label))


def run_stages(
    context: StageContext[Job],
    further: Json,
    tracker: Tracker,
    folds: Sequence[Json] = (),
    parent: Run | None = None,
) -> Json:
    """Put each stage's result into results.json and MLflow: by training, or by pooling `folds`.

    `further` is what `Job.further_inputs` returned.
    """
    job, out, code = context.job, context.out, records.code_tags()
    data = _pooled_data(folds) if folds else context.data.description()
    key = output.claim(out, job, output.stage_inputs(job, data["fingerprint"], further))
    for earlier in output.superseded_keys(out):
        tracker.end_abandoned(earlier)
    settings = job.model_dump(mode="json")
    tags = code | {"job": job.name, "data": data["fingerprint"], "out": str(out.absolute())}
    results: dict[str | None, Result] = {}
    stored: Json = {"job": job.name, "data": data, "stages": {}}

    job_parameters = records.job_parameters(settings)
    with allowing(job.modules), tracker.run(key, job.name, job_parameters, tags, parent) as job_run:
        for name, own in job.stages.items():
            stage, parameters = make_stage(context, name), records.stage_parameters(settings, name)
            tags = code | records.stage_tags(job.name, data["fingerprint"], name, *own.method)
            with tracker.run(f"{key}-{name}", name, parameters, tags, job_run) as stage_run:
                if folds:
                    result = stage.pool_folds([each["stages"][name] for each in folds])
                else:
                    result = stage.finished() or stage.run(stage_run.log_curves)
                stage.write_reports(result, results.get(result.start))
                describe_for_mlflow(stage.model_folder)
                records.log_result(stage_run, result, stage.folder)
            results[name], stored["stages"][name] = result, result.stored()
            write_json(out / names.RESULTS_FILE, names.RESULT_VERSION, stored)
        records.log_job(job_run, data, out)
    return stored


def _pooled_data(folds: Sequence[Json]) -> Json:
    described = [each["data"] for each in folds]
    skipped = max(each["skipped"] for each in described)
    identity = fingerprint({"folds": described})
    return {"fingerprint": identity, "skipped": skipped, "folds": described}
