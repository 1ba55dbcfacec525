"""The recipe that is measured, and its parts that several benchmarks share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, cast

from dist_train.benchmarks.subject import Training
from dist_train.benchmarks.timing import timed
from dist_train.cluster.pool import Pool
from dist_train.common import names
from dist_train.common.errors import UserError
from dist_train.common.progress import report_nothing
from dist_train.config.recognizer import HmmJob, RecognizerSettings
from dist_train.corpus.synthetic import write_synthetic_corpus
from dist_train.decoding.space import Space
from dist_train.experiments.tracking import SQLITE
from dist_train.models.gmm.model import GmmHmm
from dist_train.optimizers.base import Optimizer
from dist_train.stages.registry import load_job
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training import supervising
from dist_train.training.dataset import Dataset, make_dataset

JOB = "librispeech_mini"
UNADAPTED, ADAPTED, BOOSTED = "lda", "sat", "bmmi"  # the stages that a recipe must have


class Recipe(NamedTuple):
    """A job file on a corpus. It is all paths, as each measured process reads it anew."""

    job_file: Path
    corpus: Path
    folder: Path

    @classmethod
    def of(cls, paths: Sequence[str]) -> "Recipe":
        return cls(*map(Path, paths))

    @property
    def overrides(self) -> list[str]:
        return [f"corpus.path={self.corpus}", f"store={self.folder / 'store'}"]

    @property
    def variables(self) -> dict[str, str]:
        """The environment of its processes: one thread, and no use of the user's caches."""
        folder = self.folder
        own = {"XDG_CACHE_HOME": folder / "cache", "MLFLOW_TRACKING_URI": f"{SQLITE}{folder}/db"}
        return {key: str(value) for key, value in own.items()} | {"OMP_NUM_THREADS": "1"}

    def job(self) -> HmmJob:
        job = load_job(self.job_file, self.overrides)
        stages = [job.stages.get(name) for name in (UNADAPTED, ADAPTED, BOOSTED)]
        if not all(isinstance(each, RecognizerSettings) for each in stages):
            raise UserError(
                f"{self.job_file}: a recipe needs the stages {UNADAPTED}, {ADAPTED} and {BOOSTED}"
            )
        return cast(HmmJob, job)

    def up_to(self, last: str) -> HmmJob:
        """The stages that lead to `last`. As in Kaldi's recipe, only `ADAPTED` is decoded."""
        job, unscored = self.job().up_to(last), {"score": False, "dev_every": None}
        stages = {
            name: stage if name == ADAPTED else stage.model_copy(update=unscored)
            for name, stage in job.stages.items()
        }
        return job.model_copy(update={"stages": stages})

    @property
    def out(self) -> Path:
        return self.folder / "run"

    def recognizer(self, stage: str) -> Recognizer:
        return Recognizer.load(self.out / stage / names.MODEL_FOLDER)

    def dataset(self, pool: Pool) -> Dataset:
        job, folder = self.job(), self.folder
        corpus, entries = job.fill_store(job.read_corpus(), job.store, pool, folder, report_nothing)
        return make_dataset(corpus, entries, job.corpus, folder)


@contextmanager
def small_corpus(folder: Path) -> Iterator[Path]:
    """Synthetic speech in a scratch folder. A first run on it compiles the job's kernels."""
    with TemporaryDirectory(dir=folder) as scratch:
        write_synthetic_corpus(corpus := Path(scratch, "corpus"), speakers=5)
        yield corpus


def training(
    pool: Pool,
    job: HmmJob,
    stage: str,
    data: Dataset,
    start: Recognizer,
    lattices: Path | None = None,
    only: frozenset[str] | None = None,
) -> Training:
    """Make a stage's graphs or lattices on workers that hold `data` and the start's steps."""
    settings, model = cast(RecognizerSettings, job.stages[stage]), cast(GmmHmm, start.model)
    weak = data.training_grammar(settings.language_model, job.model.silence_probability)
    arguments = pool, settings.criterion, model, Space(weak, model.topology), False, lattices, only
    seconds = timed(lambda: supervising.supervise(*arguments)).seconds
    return Training(pool, settings.criterion, cast(Optimizer, settings.optimizer), model, seconds)
