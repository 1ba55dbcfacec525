"""Logging an output folder to MLflow from its files alone, without the corpus or any training.

The runs get the keys that they have during the training, so none is ever logged twice.
"""

import logging
import os
import re
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from dist_train.common import names
from dist_train.common.errors import UserError, checking
from dist_train.common.storage import Json, fingerprint, read_json, reading
from dist_train.config.job import NAME, Job
from dist_train.experiments import output, records
from dist_train.experiments.tracked_run import Run
from dist_train.experiments.tracking import Tracker
from dist_train.results.pooling import mean_on_dev
from dist_train.results.result import Result
from dist_train.stages.registry import result_type

log = logging.getLogger(__name__)

USUAL_EXPERIMENT: str = Job.model_fields["experiment"].default


@dataclass
class Record:
    """A run as MLflow should have it. A folder is read whole before anything is logged."""

    key: str
    name: str
    parameters: Json
    tags: dict[str, str]
    fill: Callable[[Run], object] = lambda run: None
    children: list["Record"] = field(default_factory=list)
    status: str = "FINISHED"
    experiment: str = USUAL_EXPERIMENT


def log_folders(
    folders: Sequence[Path], experiment: str | None, done: Callable[[Path], object]
) -> None:
    """Log each folder of a job, a sweep or a stage; then raise an error if any was not."""
    with checking() as problems:
        for folder in folders:
            with problems.catching():
                _log_folder(folder, experiment)
                done(folder)


def _log_folder(folder: Path, experiment: str | None) -> None:
    if not folder.is_dir():
        raise UserError(f"{folder}: {'is not a folder' if folder.exists() else 'no such folder'}")
    is_stage = (folder / names.RESULT_FILE).exists()
    root = folder.resolve().parent if is_stage else folder
    is_run = any((root / name).exists() for name in (names.JOB_FILE, names.SWEEP_FILE, names.FOLDS))
    with output.locked(root) if is_run and os.access(root, os.W_OK) else nullcontext():
        if (root / names.SWEEP_FILE).exists():
            found = [_sweep(root)]
        elif is_run:
            found = _job(root, folder.resolve().name if is_stage else None)
        else:
            found = _loose_stages(root, [folder.resolve()] if is_stage else sorted(root.iterdir()))
        name = experiment or (found[-1].experiment if found else USUAL_EXPERIMENT)
        with Tracker(name, warns=False) as tracker:
            for each in found:
                if each.children:
                    _log(each, tracker, None)
                else:
                    tracker.end_abandoned(each.key)
            for key in output.superseded_keys(root):
                tracker.end_abandoned(key)
    if not any(each.children for each in found):
        raise UserError(f"{folder}: has no finished stage or trial, so there is nothing to log")
    if any(each.status != "FINISHED" for each in found):
        log.warning("%s has not finished, so only a part of it can be logged", root)
    if tracker.failure:
        raise UserError(f"{folder}: is not wholly logged to {tracker.uri}: {tracker.failure}")


def _log(record: Record, tracker: Tracker, parent: Run | None) -> None:
    with tracker.run(record.key, record.name, record.parameters, record.tags, parent) as run:
        for child in record.children:
            _log(child, tracker, run)
        record.fill(run)
        run.close(record.status)
    if record.children or record.status != "FINISHED":
        tracker.end_abandoned(record.key)


def _job(out: Path, only: str | None = None) -> list[Record]:
    """The records of a run's folds, if it has any, and then its own."""
    found = [] if only else [each for fold in _folds(out) for each in _job(fold)]
    if not (path := out / names.JOB_FILE).exists():  # it stopped before its last fold had ended
        return found
    stored = _optional(out / names.RESULTS_FILE, names.RESULT_VERSION)
    with reading(out / names.RESULTS_FILE):
        entries, data = dict(stored.get("stages", {})), stored.get("data")
        summary = data and {"skipped": float(data["skipped"])}
    with reading(path):
        about = read_json(path, names.VERSION)
        key, settings, code = output.checked_key(about), about["settings"], about.get("code", {})
        job, stages = str(settings["name"]), list(map(_checked_name, settings["stages"]))
        identity = data["fingerprint"] if data else _inputs(out / stages[0]).get("data", "")
        tags = code | {"job": job, "data": identity, "out": str(out.absolute())}
        record = Record(key, job, records.job_parameters(settings), tags)
        record.experiment = str(settings["experiment"])
        results = {name: _result(out / name, entries.get(name)) for name in stages}
        for name, result in results.items():
            if result and only in (None, name):
                parameters = records.stage_parameters(settings, name)
                record.children.append(
                    _stage(f"{key}-{name}", out / name, result, parameters, job, identity, code)
                )
    if summary and all(results.values()):
        record.fill = lambda run: records.log_job(run, summary, out)
    else:
        record.status = "KILLED"
    return [*found, record]


def _loose_stages(out: Path, folders: Sequence[Path]) -> list[Record]:
    """Stages that were taken out of their run. They are known by their content."""
    jobs: dict[str, Record] = {}
    for folder in folders:
        if result := _result(folder):
            inputs, job = _inputs(folder), out.resolve().name
            data = str(inputs.pop("data", ""))
            key = fingerprint({"job": job, "data": data})
            own = f"{key}-{fingerprint({'inputs': inputs, 'result': result.stored()})}"
            jobs.setdefault(key, Record(key, job, {}, {"job": job, "data": data}))
            jobs[key].children.append(_stage(own, folder, result, inputs, job, data, {}))
    return list(jobs.values())


def _stage(
    key: str, folder: Path, result: Result, parameters: Json, job: str, data: str, more: Json
) -> Record:
    tags = more | records.stage_tags(job, data, folder.name, result.criterion, result.optimizer)
    record = Record(key, folder.name, parameters, tags)
    record.fill = lambda run: records.log_result(run, result, folder)
    return record


def _sweep(out: Path) -> Record:
    about = read_json(path := out / names.SWEEP_FILE, names.RESULT_VERSION)
    with reading(path):
        key, study = output.checked_key(about), str(about["study"])
        best, labels = _job(out / names.BEST), about.get("mlflow")
        if not labels:  # of an earlier release
            known = {k: best[-1].tags[k] for k in ("job", "data")} if best else {}
            labels = {"parameters": {}, "tags": known | {"sweep": study.rpartition("-")[0]}}
            labels["experiment"] = best[-1].experiment if best else USUAL_EXPERIMENT
        tags = labels["tags"] | {"study": study}
        record = Record(key, tags["sweep"], labels["parameters"], tags)
        record.experiment = labels["experiment"]
        listed = {each["number"]: each for each in about.get("trials", ())}
        folders = {int(each.name) for each in out.glob(f"{names.TRIALS}/[0-9]*")}
        own = folders | set(listed).difference(about.get("elsewhere", ()))  # not other drivers'
        trials = (_trial(record, out, number, listed.get(number)) for number in sorted(own))
        record.children = [*filter(None, trials), *(best or _listed_winner(record, about, out))]
        if "winner" not in about:
            record.status = "KILLED"
            return record
        summary = {"trials": listed, "winner": {"dev_error": float(about["winner"]["dev_error"])}}

    def fill(run: Run) -> None:
        run.reopen()  # for more trials than it had
        records.log_sweep(run, summary, out)

    record.fill = fill
    return record


def _trial(sweep: Record, out: Path, number: int, entry: Json | None) -> Record | None:
    """A trial's record: whole if its folder is here, and else as sweep.json lists it."""
    folder = names.trial_folder(out, number)
    runs = _folds(folder) or [folder]
    record = Record(f"{sweep.key}-{number}", f"trial {number}", {}, dict(sweep.tags))
    result = None
    if about := _optional(runs[0] / names.JOB_FILE, names.VERSION):
        settings = about["settings"] | {"name": sweep.tags.get("job", about["settings"]["name"])}
        stage = _checked_name(list(settings["stages"])[-1])
        record.parameters = records.stage_parameters(settings, stage)
        results = [own for each in runs if (own := _result(each / stage))]
        if len(results) == max(settings["corpus"]["folds"], 1):
            result = mean_on_dev(results)
            data = output.joint_identity([_inputs(each / stage)["data"] for each in runs])
            method = result.criterion, result.optimizer
            record.tags |= records.stage_tags(settings["name"], data, stage, *method)
    if not (entry or result):
        return None
    state, error = (entry["state"], entry["dev_error"]) if entry else ("complete", None)
    record.parameters |= entry["values"] if entry else {}
    record.status = "FAILED" if state == "failed" else "FINISHED"

    def fill(run: Run) -> None:
        run.log_tags({"trial": state})
        if result:
            records.log_result(run, result, folder)
        elif error is not None:
            run.log_metrics({"final_dev_error" if state == "complete" else "dev_error": error})

    record.fill = fill
    return record


def _listed_winner(sweep: Record, about: Json, out: Path) -> list[Record]:
    """The winner's stages as sweep.json lists them, for a sweep whose `best` folder is gone."""
    job, data = sweep.tags.get("job", sweep.name), sweep.tags.get("data", "")
    found = []
    for name, entry in about.get("stages", {}).items():
        folder = out / names.BEST / _checked_name(name)
        key = f"{sweep.key}-{about['winner']['number']:d}-{name}"
        if result := _result(folder, entry):
            found.append(_stage(key, folder, result, about["winner"]["values"], job, data, {}))
    return found


def _folds(out: Path) -> list[Path]:
    """The folders of a run's folds, without those that an earlier job with more folds left."""
    folders = [names.fold_folder(out, 0)]
    path = next((p for each in (out, *folders) if (p := each / names.JOB_FILE).exists()), None)
    if not (path and folders[0].is_dir()):
        return []
    with reading(path):
        count = read_json(path, names.VERSION)["settings"]["corpus"]["folds"]
        return [names.fold_folder(out, fold) for fold in range(count)]


def _result(stage: Path, entry: Json | None = None) -> Result | None:
    """A stage's result, from its own file or else from its `entry` in that of its run."""
    if stored := _optional(path := stage / names.RESULT_FILE, names.RESULT_VERSION) or entry:
        with reading(path):
            result = result_type(stored).model_validate(stored)
            result.points()  # so that damaged curves are reported now
            return result
    return None


def _inputs(stage: Path) -> Json:
    with reading(path := stage / names.INPUTS_FILE):
        return dict(_optional(path, names.VERSION).get("inputs", {}))


def _optional(path: Path, version: int) -> Json:
    return read_json(path, version) if path.exists() else {}


def _checked_name(stage: str) -> str:
    if not re.fullmatch(NAME, stage):
        raise ValueError(f"{stage!r} is no name of a stage")
    return stage
