"""Validating a corpus and filling its feature store, without training."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from dist_train.cluster.pool import Pool
from dist_train.cluster.settings import ClusterSettings
from dist_train.cluster.workers import open_pool
from dist_train.common.devices import Device
from dist_train.common.places import is_uri
from dist_train.common.settings import Settings
from dist_train.corpus.reading import Corpus, read_corpus
from dist_train.corpus.settings import CorpusSettings
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.dataset import make_dataset
from dist_train.experiments.folds import fold_folder, fold_label
from dist_train.experiments.job import Job
from dist_train.experiments.job_file import load_job, load_settings
from dist_train.experiments.preflight import read_checked
from dist_train.experiments.progress import Report, report_nothing
from dist_train.experiments.segmenting import cut_segments
from dist_train.experiments.store_filling import Entries, fill_store
from dist_train.frontend.settings import FrontEndSettings
from dist_train.tasks.classifier import too_short


class NoJob(Settings):
    corpus: CorpusSettings
    frontend: FrontEndSettings = FrontEndSettings()
    device: Device = "cpu"
    cluster: ClusterSettings = ClusterSettings()

    @property
    def reads_spectra(self) -> bool:
        return False


Preparation: TypeAlias = Job | ClassifierJob | NoJob


def load_preparation(corpus: Path, job_file: Path | None, overrides: Sequence[str]) -> Preparation:
    overrides = [*overrides, f"corpus.path={corpus}"]
    return load_job(job_file, overrides) if job_file else load_settings(NoJob, None, overrides, {})


def job_entries(
    job: Preparation, corpus: Corpus, store: str, pool: Pool, out: Path, report: Report
) -> tuple[Corpus, Entries]:
    """What the job trains on, which may be segments of `corpus`, and its place in the store."""
    if isinstance(job, ClassifierJob) and job.segments:
        corpus = cut_segments(corpus, job.corpus, job.segments, pool, out, report)
    entries = fill_store(corpus, job.corpus, job.frontend, store, pool, report, job.reads_spectra)
    if isinstance(job, ClassifierJob):
        states = job.classifier.states
        for key, entry in entries.items():
            if entry.frames < states and not entry.problem:
                entries[key] = entry._replace(problem=too_short(states))
    return corpus, entries


def prepare_store(
    settings: Preparation,
    store: str,
    workers: int | None = None,
    address: str | None = None,
    report: Report = report_nothing,
) -> dict[str, dict[str, int]]:
    """The sizes of the sets that a job would have; if it has folds, of each fold's."""
    corpus = (
        read_corpus(settings.corpus) if isinstance(settings, NoJob) else read_checked(settings)[0]
    )
    out = Path("runs", "prepare") if is_uri(store) else Path(store)  # for lists of what is skipped
    with open_pool(workers, address, corpus.size, settings.device, settings.cluster) as pool:
        corpus, entries = job_entries(settings, corpus, store, pool, out, report)
    if not settings.corpus.folds:
        return make_dataset(corpus, entries, settings.corpus, out).summary()
    sizes: dict[str, dict[str, int]] = {}
    for fold in range(settings.corpus.folds):
        data = make_dataset(corpus, entries, settings.corpus, fold_folder(out, fold), fold)
        sizes |= {f"{fold_label(fold)} {role}": each for role, each in data.summary().items()}
    return sizes
