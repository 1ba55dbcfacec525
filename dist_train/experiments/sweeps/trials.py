"""Training a job for a sweep: on data without a test set, and from what all trials share."""

import os
import shutil
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from dist_train.cluster.pool import Pool
from dist_train.common import names
from dist_train.common.errors import UserError
from dist_train.common.imports import allowing
from dist_train.common.progress import Report, Watch, watch_nothing
from dist_train.common.storage import Json, fingerprint, replacing
from dist_train.config.job import SHARED_TABLES, Job
from dist_train.corpus.reading import Corpus
from dist_train.experiments import output
from dist_train.experiments.prepare import datasets
from dist_train.experiments.run import contexts
from dist_train.experiments.sweeps.file import Sweep
from dist_train.results.pooling import mean_on_dev
from dist_train.results.result import Result
from dist_train.stages.registry import make_stage
from dist_train.training.dataset import Dataset

DATA_TABLES = {"corpus", "segments", "store", *SHARED_TABLES}


class Data(NamedTuple):
    """A job's data: a data set for each fold, or without folds, one."""

    whole: list[Dataset]
    for_tuning: list[Dataset]
    identities: list[str]

    @property
    def identity(self) -> str:
        return output.joint_identity(self.identities)


@dataclass
class Workbench:
    """Trains a sweep's jobs, in any thread. They share the corpus and the data where they can."""

    out: Path
    report: Report
    _corpora: dict[str, Corpus] = field(default_factory=dict)
    _further: dict[str, Json] = field(default_factory=dict)
    _known: dict[str, Data] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def read(self, job: Job) -> tuple[Corpus, Json]:
        """Return a job's corpus, and what `Job.further_inputs` gives."""
        with self._lock:
            if (source := _corpus_key(job)) not in self._corpora:
                self._corpora[source] = job.read_corpus()
            if (key := job.model_dump_json()) not in self._further:
                self._further[key] = job.further_inputs(self._corpora[source])
            return self._corpora[source], self._further[key]

    def prepare(self, job: Job, pool: Pool) -> tuple[Data, Json]:
        """Return a job's data, and what `Job.further_inputs` gives."""
        corpus, further = self.read(job)
        with self._lock:
            if (key := repr((_data_key(job), job.further_frontends))) not in self._known:
                corpus, entries = job.fill_store(corpus, job.store, pool, self.out, self.report)
                whole = list(datasets(corpus, entries, job.corpus, self.out))
                identities = [each.description()["fingerprint"] for each in whole]
                self._known[key] = Data(whole, [each.for_tuning() for each in whole], identities)
            return self._known[key], further

    def train(
        self, job: Job, pool: Pool, folder: Path, report: Report, watch: Watch = watch_nothing
    ) -> Result:
        """Run a job's stages and return the last one's result, as the mean over any folds.

        Only that stage is watched, and only in the first fold.
        """
        (data, further), results = self.prepare(job, pool), []
        folds = contexts(job, data.for_tuning, pool, folder, report)
        for context, identity in zip(folds, data.identities, strict=True):
            output.claim(context.out, context.job, output.stage_inputs(job, identity, further))
            *earlier, last = (make_stage(context, name) for name in job.stages)
            with allowing(job.modules):
                for stage in earlier:
                    if not stage.finished():
                        stage.run()
                results.append(last.finished() or last.run(watch))
            watch = watch_nothing
        return mean_on_dev(results)


def _corpus_key(job: Job) -> str:
    """A hash of the keys that `Job.read_corpus` reads. A loaded model must fit the front end."""
    tables = job.model_dump(mode="json", include=DATA_TABLES)
    loaded = tables.get("model", {}).get("load")
    named = {name: tables.get(name) for name in ("corpus", "segments")}
    return fingerprint(named | {"loaded": loaded and (loaded, tables["frontend"])})


def _data_key(job: Job) -> str:
    return fingerprint(job.model_dump(mode="json", include=DATA_TABLES) | {"": job.reads_spectra})


def shared_stages(sweep: Sweep, bench: Workbench) -> list[str]:
    """Return the stages that no searched key affects, and check each key's extremes on the job."""

    def inputs(values: Mapping[str, object]) -> dict[str, Json]:
        job = sweep.job(values)
        return output.stage_inputs(job, _data_key(job), bench.read(job)[1])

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


def adopt(
    job: Job, source: Path, folder: Path, stages: Sequence[str], leaving: Sequence[str] = ()
) -> None:
    """Take over another folder's stages. Files are only ever replaced, so links can share them."""
    runs = [names.fold_folder(Path(), fold) for fold in range(job.corpus.folds)] or [Path()]
    ignored = shutil.ignore_patterns(".*", *leaving)
    for part in (run / name for run in runs for name in stages):
        if (source / part).is_dir() and not (folder / part).exists():
            with replacing(folder / part) as scratch:
                shutil.copytree(source / part, scratch, ignore=ignored, copy_function=_link_or_copy)


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
