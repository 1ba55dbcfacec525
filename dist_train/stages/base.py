"""The skeleton of every stage: resume, iterate, choose on dev, score and write."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

from dist_train.cluster.pool import Pool
from dist_train.common import names
from dist_train.common.errors import UserError
from dist_train.common.progress import Report, Watch, watch_nothing
from dist_train.common.storage import Json, read_json, reading, write_json
from dist_train.config.job import Job
from dist_train.config.stage import StageSettings
from dist_train.corpus.settings import SPLITS
from dist_train.corpus.skips import record_skips
from dist_train.models.filterbanks import Filterbanks
from dist_train.models.neural.model import WEIGHTS, NetworkHmm
from dist_train.results.errors import StageErrors
from dist_train.results.pooling import Folds, merged
from dist_train.results.reports import plot_filters, write_reports
from dist_train.results.result import Result, shown
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training.checkpoint import Checkpoint, DevScore, Iteration, Model
from dist_train.training.dataset import Dataset
from dist_train.training.loop import Trainer

log = logging.getLogger(__name__)

OwnJob = TypeVar("OwnJob", bound=Job)
OwnSettings = TypeVar("OwnSettings", bound=StageSettings)
Made = TypeVar("Made")


@dataclass
class StageContext(Generic[OwnJob]):
    """What the stages of one run share."""

    job: OwnJob
    data: Dataset
    pool: Pool
    out: Path
    report: Report
    shared: dict[Hashable, Any] = field(default_factory=dict, init=False)  # for later stages
    _sharded: Dataset | None = field(default=None, init=False)

    def sharded(self, data: Dataset) -> Dataset:
        """Give this data to the workers, unless they hold it, and return it."""
        if data is not self._sharded:
            self.pool.distribute(data.sets, whole_speakers=self.job.needs_whole_speakers)
            self._sharded = data
        return data

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Make something for the first stage that asks for it, and keep it for the others."""
        if key not in self.shared:
            self.shared[key] = make()
        return self.shared[key]


class Stage(ABC, Generic[OwnJob, OwnSettings]):
    """One stage of a run. Making one is cheap, as a finished stage needs no data and no model."""

    settings_type: ClassVar[type[StageSettings]]
    result_type: ClassVar[type[Result]] = Result

    def __init__(self, context: StageContext[OwnJob], name: str) -> None:
        self.context, self.job, self.pool = context, context.job, context.pool
        self.name, self.folder = name, context.out / name
        self.model_folder = self.folder / names.MODEL_FOLDER
        self.settings = cast(OwnSettings, self.job.stages[name])
        self.steps = self.settings.iterations + 2  # the iterations, from 0, and the final scoring

    @classmethod
    def claims(cls, context: StageContext[Any], name: str) -> bool:
        """Whether this class runs the stage of that name."""
        return isinstance(context.job.stages[name], cls.settings_type)

    @property
    def start_folder(self) -> Path:
        return self.context.out / str(self.settings.start)

    @property
    def start_model(self) -> Path:
        return self.start_folder / names.MODEL_FOLDER

    def finished(self) -> Result | None:
        """The result that an earlier run stored, if any."""
        if not (path := self.folder / names.RESULT_FILE).exists():
            return None
        with reading(path):
            result = self.result_type.model_validate(read_json(path, names.RESULT_VERSION))
        self.show(self.steps, result.dev_note)
        return result

    @abstractmethod
    def run(self, watch: Watch = watch_nothing) -> Result:
        """Do the work that is left, and store the result. `watch` gets the curves as they grow."""

    def finish(self, stored: Json) -> Result:
        result = self._store(stored)
        self.show(self.steps, result.dev_note)
        return result

    def _store(self, stored: Json) -> Result:
        result = self.result_type.model_validate(stored)
        write_json(self.folder / names.RESULT_FILE, names.RESULT_VERSION, result.stored())
        return result

    def show(self, done: int, note: str) -> None:
        self.context.report(self.name, done, self.steps, note)

    def pool_folds(self, of_folds: Sequence[Json]) -> Result:
        """Store the folds' results as one: counts summed, curves averaged, transcripts joined."""
        results = list(map(self.result_type.model_validate, of_folds))
        folders = [names.fold_folder(self.context.out, i) / self.name for i in range(len(results))]
        folds, stored = Folds(results, folders, self.folder), merged(results)
        if results[0].scores:
            folds.join_files(names.REFERENCES, names.SPEAKERS)
        stored |= self.pooled_scores(folds) if results[0].scores else dict.fromkeys(SPLITS)
        if samples := [each.train_sample for each in results if each.train_sample]:
            stored["train_sample"] = {key: sum(each[key] for each in samples) for key in samples[0]}
        return self._store(stored | {"folds": of_folds})

    def pooled_scores(self, folds: Folds) -> Json:
        """Join the folds' hypotheses, and return the keys of the result that hold scores."""
        folds.join_files(names.HYPOTHESES)
        return folds.summed_errors()

    def write_reports(self, result: Result, start: Result | None) -> None:
        """Write the plots and tables that the stage's folder lacks."""
        write_reports(result, self.folder, start)
        plotted = (self.folder / names.FILTER_PLOT).exists()
        if self.settings.optimizer.learns_filters and self.model_folder.exists() and not plotted:
            learned = {name: own for name, own in self.learned_filters().items() if own}
            plot_filters(learned, self.job.frontend, self.folder)

    def learned_filters(self) -> dict[str, Filterbanks | None]:
        """The filters of each model that the stage has stored, by the title of their plot."""
        return {self.name: Recognizer.load(self.model_folder).model.filters}


class TrainedStage(Stage[OwnJob, OwnSettings], Generic[OwnJob, OwnSettings, Model]):
    """A stage that takes one model through the training loop."""

    model_type: type[Model] | None = None  # unless it is an acoustic model
    metric: str  # the key of the dev metrics by which a model is chosen
    data: Dataset  # which the workers hold

    @abstractmethod
    def set_up(self) -> None:
        """Set `data` and `metric`, and all else that both a new and a resumed stage need."""

    @abstractmethod
    def first_checkpoint(self) -> Checkpoint[Model]: ...

    @abstractmethod
    def trainer(self, model: Model) -> Trainer[Model]: ...

    @abstractmethod
    def score_dev(self, model: Model) -> DevScore: ...

    @abstractmethod
    def save_best(self, state: Checkpoint[Model]) -> None:
        """Write the model that dev chose into `model_folder`."""

    @abstractmethod
    def score_best(self, state: Checkpoint[Model]) -> Json:
        """Score that model on each set, write its hypotheses, and return keys of the result."""

    def run(self, watch: Watch = watch_nothing) -> Result:
        started = time.perf_counter()
        state = self.resume()
        earlier = sum(record.seconds for record in state.history)
        for iteration in self.trainer(state.model).iterate(state, self.settings.iterations):
            self.record(state, iteration, watch)
        return self.conclude(state, started - earlier)

    def resume(self) -> Checkpoint[Model]:
        """Set the stage up, and return its stored checkpoint, or else its first."""
        path = self.folder / names.CHECKPOINT_FILE
        self.show(0, "preparing")
        self.set_up()
        state = Checkpoint.load(path, self.model_type) if path.exists() else self.first_checkpoint()
        if state.history:
            self.show(len(state.history), "resuming")
        return state

    def record(self, state: Checkpoint[Model], iteration: Iteration[Model], watch: Watch) -> None:
        """Score an iteration's model on dev if that is due, and store the checkpoint."""
        scores_dev = iteration.number in self.settings.dev_iterations
        state.record(iteration, self.score_dev(iteration.model) if scores_dev else None)
        self._check(state)
        state.save(self.folder / names.CHECKPOINT_FILE)
        self._show_iteration(state, watch)

    def conclude(self, state: Checkpoint[Model], started: float) -> Result:
        """Save and score the chosen model. The result counts its seconds from `started`."""
        if state.skips:
            listed = self.folder / names.SKIPS_FILE
            log.warning("%d utterances failed to align; see %s", len(state.skips), listed)
        self.save_best(state)
        stored = self._training(state) | self.score_best(state)
        return self.finish(stored | {"seconds": time.perf_counter() - started})

    def _check(self, state: Checkpoint[Model]) -> None:
        """Stop if too many utterances were skipped, or if the model has diverged."""
        record_skips(state.skips, self.data.training_size, self.job.corpus, self.folder)
        if state.model.has_diverged():
            self.save_best(state)
            kept = "best" if state.history[state.best_iteration].dev else "last sound"
            raise UserError(
                f"stage {self.name} diverged at iteration {len(state.history)}, so the optimiser "
                f"needs smaller steps; its {kept} model, of iteration {state.best_iteration}, is "
                f"in {self.model_folder}"
            )

    def _show_iteration(self, state: Checkpoint[Model], watch: Watch) -> None:
        watch(self.result_type.model_validate(self._training(state)).points())
        last = state.history[-1]
        dev = f", dev {shown(self.metric)} {last.dev.metrics[self.metric]:.2f}" if last.dev else ""
        self.show(len(state.history), f"objective {last.objective:.4g}{dev}")

    def _training(self, state: Checkpoint[Model]) -> Json:
        """The keys of the result that the checkpoint holds."""
        history, metric, size_key = state.history, self.metric, self.result_type.size_key
        sizes = {size_key: 0}  # a network has no Gaussians
        size_key = WEIGHTS if isinstance(state.best, NetworkHmm) else size_key
        return {
            **dict(zip(("criterion", "optimizer"), self.settings.method, strict=True)),
            "start": self.settings.start,
            "metric": metric,
            "best_iteration": state.best_iteration,
            **sizes | {size_key: state.best.size},
            "states": state.best.num_states,
            "skipped": len(state.skips),
            "tuned": state.tuned,
            "objective": [record.objective for record in history],
            "curves": {
                f"dev_{metric}": [each.dev and each.dev.metrics[metric] for each in history],
                size_key: [record.size for record in history],
                "iteration_seconds": [record.seconds for record in history],
            },
        }


class Task(NamedTuple):
    """All that shared code knows of a task. The task's file in this package has it, as `TASK`."""

    job: type[Job]  # with its tables; the jobs of tasks that have one base class are merged
    stages: tuple[type[Stage[Any, Any]], ...]  # each names its settings and its result
    errors: type[StageErrors] = StageErrors  # what comparisons count in its results
