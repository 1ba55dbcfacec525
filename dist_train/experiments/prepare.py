"""Validating a corpus and filling its feature store, without training."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dist_train.cluster.workers import open_pool
from dist_train.common.names import fold_folder, fold_label, usual_out
from dist_train.common.progress import Report, report_nothing
from dist_train.common.uris import is_uri, refuse_secret
from dist_train.config.job import Job, Preparation
from dist_train.config.job_file import load_settings
from dist_train.corpus.reading import Corpus, read_layout
from dist_train.corpus.settings import CorpusSettings
from dist_train.experiments.survey import UNUSED_AUDIO_FILE, survey
from dist_train.stages.registry import load_job, tasks
from dist_train.tasks import TASKS
from dist_train.training.dataset import Dataset, make_dataset
from dist_train.training.store_filling import Entries


def load_preparation(corpus: Path, job_file: Path | None, overrides: Sequence[str]) -> Preparation:
    overrides = [*overrides, f"corpus.path={corpus}"]
    if job_file:
        return load_job(job_file, overrides)
    return load_settings(Preparation, "--set", overrides, {}).fitted_to_archives()


def prepare_store(
    settings: Preparation,
    store: str,
    out: Path | None = None,  # for the lists of what is skipped
    workers: int | None = None,
    address: str | None = None,
    report: Report = report_nothing,
    corpus: Corpus | None = None,  # if it has been read
) -> dict[str, Dataset]:
    """Fill the store, and return each fold's data by its label, which is empty without folds."""
    refuse_secret(store, store)
    settings.further_inputs(corpus := corpus or settings.read_corpus())
    out = out or (usual_out("prepare") if is_uri(store) else Path(store))
    with open_pool(workers, address, corpus.size, settings.device, settings.cluster) as pool:
        corpus, entries = settings.fill_store(corpus, store, pool, out, report)
    folds = enumerate(datasets(corpus, entries, settings.corpus, out))
    return {fold_label(fold) if settings.corpus.folds else "": data for fold, data in folds}


def survey_job(job: Job, out: Path) -> tuple[Corpus, list[str]]:
    """Read a job's corpus, and describe what was understood. A long list goes to `out`."""
    corpus = job.read_corpus()
    kinds = {
        s.settings_type: name for name, t in zip(TASKS, tasks(), strict=True) for s in t.stages
    }
    names = list(dict.fromkeys(kinds[type(stage)] for stage in job.stages.values()))
    layout = read_layout(job.corpus)
    return corpus, survey(layout, corpus, job.corpus, names, out / UNUSED_AUDIO_FILE)


def datasets(
    corpus: Corpus, entries: Entries, settings: CorpusSettings, out: Path
) -> Iterator[Dataset]:
    """Yield the data of each fold, or without folds, the one data set."""
    if not settings.folds:
        yield make_dataset(corpus, entries, settings, out)
    for fold in range(settings.folds):
        yield make_dataset(corpus, entries, settings, fold_folder(out, fold), fold)


def set_sizes(prepared: dict[str, Dataset]) -> dict[str, dict[str, int]]:
    return {
        f"{name} {split}".strip(): sizes
        for name, data in prepared.items()
        for split, sizes in data.summary().items()
    }
