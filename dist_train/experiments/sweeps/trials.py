"""Training a job for a sweep: on data without a test set, and from what all trials share."""

import os
import shutil
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from dist_train.cluster.pool import Pool
from dist_train.common.errors import UserError
from dist_train.common.storage import Json, fingerprint, replacing
from dist_train.experiments import names, output
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.dataset import Dataset, make_dataset
from dist_train.experiments.job import Job
from dist_train.experiments.preflight import read_checked
from dist_train.experiments.prepare import job_entries
from dist_train.experiments.progress import Report, Watch
from dist_train.experiments.run import stage_runner
from dist_train.experiments.sweeps.file import Sweep

DATA_TABLES = {"corpus", "frontend", "model", "classifier", "segments", "store"}


class Data(NamedTuple):
    whole: Dataset
    for_tuning: Dataset
    identity: str


@dataclass
class Workbench:
    """Threads may share it. Trials that differ only in their stages get the very same data."""

    out: Path
    report: Report
    _known: dict[str, Data] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def prepare(self, job: Job | ClassifierJob, pool: Pool) -> tuple[Data, Json]:
        """Also its stages' further inputs."""
        corpus, further = read_checked(job)
        with self._lock:
            if (key := _data_key(job)) not in self._known:
                corpus, entries = job_entries(job, corpus, job.store, pool, self.out, self.report)
                whole = make_dataset(corpus, entries, job.corpus, self.out)
                self._known[key] = Data(
                    whole, whole.for_tuning(), whole.description()["fingerprint"]
                )
            return self._known[key], further

    def train(
        self, job: Job | ClassifierJob, pool: Pool, folder: Path, report: Report, watch: Watch
    ) -> Json:
        """The last stage's entry. Only that stage is watched."""
        data, further = self.prepare(job, pool)
        output.claim(folder, job, output.stage_inputs(job, data.identity, further))
        runner = stage_runner(job, data.for_tuning, pool, folder, report)
        *earlier, last = job.stages
        for name in earlier:
            runner.run(name, lambda _: None)
        return runner.run(last, watch)


def _data_key(job: Job | ClassifierJob) -> str:
    return fingerprint(job.model_dump(mode="json", include=DATA_TABLES) | {"": job.reads_spectra})


def shared_stages(sweep: Sweep) -> list[str]:
    """Those that no searched key affects. It also tries each key's extremes on the job."""

    def inputs(values: Mapping[str, object]) -> dict[str, Json]:
        job = sweep.job(values)
        return output.stage_inputs(job, _data_key(job), read_checked(job)[1])

    base, stage = inputs({}), sweep.settings.stage
    shared = [name for name in base if name != stage]
    for key, own in sweep.settings.search.items():
        if isinstance(own.low, int) and isinstance(own.high, int) and not own.integers:
            _require_fractions(sweep, key, own.low + 0.5)
        first, *others = tried = [inputs({key: value}) for value in own.extremes]
        if all(each[stage] == first[stage] for each in others):
            raise UserError(f"{sweep.path}: search: {key} has no effect on the stage '{stage}'")
        shared = [name for name in shared if all(each.get(name) == base[name] for each in tried)]
    return shared


def _require_fractions(sweep: Sweep, key: str, value: float) -> None:
    try:
        sweep.job({key: value})
    except UserError as error:
        raise UserError(f"{error}; for whole numbers, add integers = true") from None


def adopt(source: Path, folder: Path, stages: Sequence[str], leaving: Sequence[str] = ()) -> None:
    """Take over another folder's stages. Files are only ever replaced, so links can share them."""
    for name in (name for name in stages if not (folder / name).exists()):
        with replacing(folder / name) as scratch:
            ignored = shutil.ignore_patterns(".*", *leaving)
            shutil.copytree(source / name, scratch, ignore=ignored, copy_function=_link_or_copy)


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def trial_folder(out: Path, number: int) -> Path:
    return out / names.TRIALS / str(number)
