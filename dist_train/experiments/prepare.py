"""Validating a corpus and filling its feature store, without training."""

from collections.abc import Sequence
from pathlib import Path

from dist_train.cluster.workers import open_pool
from dist_train.common.settings import Settings
from dist_train.corpus.reading import read_corpus
from dist_train.corpus.settings import CorpusSettings
from dist_train.experiments.dataset import make_dataset
from dist_train.experiments.folds import fold_folder, fold_label
from dist_train.experiments.job_file import load_job, load_settings
from dist_train.experiments.progress import Report, report_nothing
from dist_train.experiments.store_filling import fill_store
from dist_train.frontend.settings import FrontEndSettings


class Preparation(Settings):
    corpus: CorpusSettings
    frontend: FrontEndSettings = FrontEndSettings()
    spectra: bool = False  # for learning filters


def load_preparation(corpus: Path, job_file: Path | None, overrides: Sequence[str]) -> Preparation:
    overrides = [*overrides, f"corpus.path={corpus}"]
    if job_file is None:
        return load_settings(Preparation, None, overrides, {})
    job = load_job(job_file, overrides)
    return Preparation(corpus=job.corpus, frontend=job.frontend, spectra=job.learns_filters)


def prepare_store(
    settings: Preparation,
    store: Path,
    workers: int | None = None,
    address: str | None = None,
    report: Report = report_nothing,
) -> dict[str, dict[str, int]]:
    """The sizes of the sets that a job would have; if it has folds, of each fold's."""
    corpus = read_corpus(settings.corpus)
    with open_pool(workers, address, corpus.size) as pool:
        entries = fill_store(
            corpus, settings.corpus, settings.frontend, store, pool, report, settings.spectra
        )
    if not settings.corpus.folds:
        return make_dataset(corpus, entries, settings.corpus, store).summary()
    sizes: dict[str, dict[str, int]] = {}
    for fold in range(settings.corpus.folds):
        data = make_dataset(corpus, entries, settings.corpus, fold_folder(store, fold), fold)
        sizes |= {f"{fold_label(fold)} {role}": each for role, each in data.summary().items()}
    return sizes
