"""Validating a corpus and filling its feature store, without training."""

from collections.abc import Sequence
from pathlib import Path

from dist_train.cluster.pool import Pool
from dist_train.cluster.workers import open_pool
from dist_train.common.places import is_uri
from dist_train.corpus.reading import Corpus, lacks_lexicon, read_corpus
from dist_train.experiments.archived import fitted_to_archives
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.dataset import Dataset, make_dataset
from dist_train.experiments.folds import fold_folder, fold_label
from dist_train.experiments.job import Job
from dist_train.experiments.job_base import OnCorpus
from dist_train.experiments.job_file import load_job, load_settings
from dist_train.experiments.names import usual_out
from dist_train.experiments.preflight import read_checked
from dist_train.experiments.progress import Report, report_nothing
from dist_train.experiments.segmenting import cut_segments
from dist_train.experiments.store_filling import Entries, fill_store
from dist_train.tasks.classifier import too_short


def load_preparation(corpus: Path, job_file: Path | None, overrides: Sequence[str]) -> OnCorpus:
    overrides = [*overrides, f"corpus.path={corpus}"]
    if job_file:
        return load_job(job_file, overrides)
    return fitted_to_archives(load_settings(OnCorpus, "--set", overrides, {}))


def job_entries(
    job: OnCorpus, corpus: Corpus, store: str, pool: Pool, out: Path, report: Report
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
    settings: OnCorpus,
    store: str,
    out: Path | None = None,  # for the lists of what is skipped
    workers: int | None = None,
    address: str | None = None,
    report: Report = report_nothing,
) -> dict[str, Dataset]:
    """The data that a job would have, under an empty name; or each fold's, under its name."""
    if isinstance(settings, Job | ClassifierJob):
        corpus = read_checked(settings)[0]
    elif lacks_lexicon(settings.corpus):  # the features do not depend on one
        corpus = read_corpus(settings.corpus.model_copy(update={"letters": True}))
    else:
        corpus = read_corpus(settings.corpus)
    out = out or (usual_out("prepare") if is_uri(store) else Path(store))
    with open_pool(workers, address, corpus.size, settings.device, settings.cluster) as pool:
        corpus, entries = job_entries(settings, corpus, store, pool, out, report)
    if not settings.corpus.folds:
        return {"": make_dataset(corpus, entries, settings.corpus, out)}
    return {
        fold_label(fold): make_dataset(
            corpus, entries, settings.corpus, fold_folder(out, fold), fold
        )
        for fold in range(settings.corpus.folds)
    }


def set_sizes(prepared: dict[str, Dataset]) -> dict[str, dict[str, int]]:
    return {
        f"{name} {role}".strip(): sizes
        for name, data in prepared.items()
        for role, sizes in data.summary().items()
    }
