"""Running a job from its corpus to results.json."""

from collections.abc import Sequence
from pathlib import Path

from dist_train.cluster.workers import open_pool
from dist_train.common import names
from dist_train.common.progress import Report, labelled, report_nothing
from dist_train.common.settings import flattened
from dist_train.common.storage import Json, fingerprint, write_json
from dist_train.config.job import Job
from dist_train.experiments import output
from dist_train.experiments.tracking import Run, Tracker
from dist_train.inference.pyfunc import describe_for_mlflow
from dist_train.results.result import Result, as_error
from dist_train.stages.base import StageContext
from dist_train.stages.registry import make_stage
from dist_train.training.dataset import make_dataset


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
        if not job.corpus.folds:
            data = make_dataset(corpus, entries, job.corpus, out)
            return run_stages(StageContext(job, data, pool, out, report), further, tracker)
        folds = []
        for fold in range(job.corpus.folds):  # each is an ordinary run in a folder of its own
            folder, label = names.fold_folder(out, fold), names.fold_label(fold)
            data = make_dataset(corpus, entries, job.corpus, folder, fold)
            named = job.model_copy(update={"name": f"{job.name} {label}"})
            context = StageContext(named, data, pool, folder, labelled(report, label))
            folds.append(run_stages(context, further, tracker))
        return run_stages(StageContext(job, data, pool, out, report), further, tracker, folds)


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
    job, out = context.job, context.out
    data = _pooled_data(folds) if folds else context.data.description()
    key = output.claim(out, job, output.stage_inputs(job, data["fingerprint"], further))
    tags = {"job": job.name, "data": data["fingerprint"], "out": str(out.absolute())}
    results: dict[str | None, Result] = {}
    stored: Json = {"job": job.name, "data": data, "stages": {}}

    with tracker.run(key, job.name, _shared_settings(job), tags, parent) as job_run:
        job_run.log_metrics({"skipped": data["skipped"]})
        for name in job.stages:
            stage = make_stage(context, name)
            settings, tags = stage_labels(job, name, data["fingerprint"])
            with tracker.run(f"{key}-{name}", name, settings, tags, job_run) as stage_run:
                if folds:
                    result = stage.pool_folds([each["stages"][name] for each in folds])
                else:
                    result = stage.finished() or stage.run(stage_run.log_curves)
                stage.write_reports(result, results.get(result.start))
                log_result(stage_run, result, stage.folder)
            results[name], stored["stages"][name] = result, result.stored()
            write_json(out / names.RESULTS_FILE, names.RESULT_VERSION, stored)
        files = (names.RESULTS_FILE, names.JOB_FILE, names.SKIPS_FILE)
        job_run.log_files([out / name for name in files])
    return stored


def _pooled_data(folds: Sequence[Json]) -> Json:
    described = [each["data"] for each in folds]
    skipped = max(each["skipped"] for each in described)
    identity = fingerprint({"folds": described})
    return {"fingerprint": identity, "skipped": skipped, "folds": described}


def stage_labels(job: Job, name: str, data: str) -> tuple[Json, dict[str, str]]:
    """The parameters and the tags of a stage's run in MLflow."""
    criterion, optimizer = job.stages[name].method
    tags = {"job": job.name, "data": data, "stage": name}
    settings = _shared_settings(job) | flattened(job.stage_settings(name))
    return settings, tags | {"criterion": criterion, "optimizer": optimizer}


def _shared_settings(job: Job) -> Json:
    return flattened(job.model_dump(mode="json", exclude={"stages"}))


def log_result(tracked: Run, result: Result, folder: Path) -> None:
    """Log a finished stage's curves, scores, model and reports."""
    metric, sets = result.metric, result.scores
    tracked.log_curves(result.points())
    final = {f"final_{split}_{k}": v for split, own in sets.items() for k, v in own.items()}
    final |= {f"final_{split}_error": as_error(metric, own[metric]) for split, own in sets.items()}
    scalars = result.model_dump(include={"best_iteration", "seconds", "skipped", "states"})
    tracked.log_metrics(final | scalars | result.tuned)
    tracked.log_tags({"metric": metric})
    if "test" in result.model_fields_set:  # a trial's model is of no use until it wins
        describe_for_mlflow(folder / names.MODEL_FOLDER)
        files = names.MODEL_FOLDER, names.SKIPS_FILE, *names.PLOTS, *result.reports
        tracked.log_files([*(folder / name for name in files), *folder.glob("test.*")])
