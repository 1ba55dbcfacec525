"""Running one stage: train or resume, keep the model chosen on dev, and score it."""

import logging
import time
from pathlib import Path

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.common.storage import Json, read_json, write_json
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.settings import ROLES
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset, record_skips
from dist_train.experiments.dealer import Dealer
from dist_train.experiments.evaluation import Evaluator
from dist_train.experiments.job import Job
from dist_train.experiments.progress import Report
from dist_train.experiments.starting import starting_point
from dist_train.experiments.tracking import Run
from dist_train.models.topology import Topology, state_phones
from dist_train.tasks.adaptation import Step, load_steps, save_steps
from dist_train.tasks.grammar import Grammar
from dist_train.tasks.recognition import Weights
from dist_train.tasks.recognizer import Recognizer
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.feature_steps import adopt_steps
from dist_train.training.loop import Trainer

log = logging.getLogger(__name__)


class StageRunner:
    def __init__(self, job: Job, data: Dataset, pool: Pool, out: Path, report: Report) -> None:
        self._job, self._pool, self._out, self._report = job, pool, out, report
        self._dealer = Dealer(job, data, pool, out)

    def run(self, name: str, tracked: Run) -> Json:
        """The stage's entry in results.json. A stage that has finished is not run again."""
        path = self._out / name / names.RESULT_FILE
        if not path.exists():
            write_json(path, names.VERSION, self._train_and_score(name, tracked))
        result = read_json(path, names.VERSION)
        note = f"dev {result['metric'].upper()} {result['dev'][result['metric']]:.2f}"
        self._show(name, len(result["objective"]) + 1, note)
        return result

    def _train_and_score(self, name: str, tracked: Run) -> Json:
        job, stage, folder = self._job, self._job.stages[name], self._out / name
        started, decoding = time.perf_counter(), job.decoding(name)
        data = self._dealer.deal_for(name, self._load)
        grammar = data.grammar(decoding.language_model, job.model.silence_probability)
        steps, state = self._start_or_resume(name, grammar)
        evaluator = Evaluator(self._pool, data, grammar.graph(state.model.topology), decoding)
        setting_up = time.perf_counter() - started
        self._train(name, data, state, evaluator, tracked)

        started = time.perf_counter() - setting_up
        self._show(name, len(state.history), "decoding")
        tuned = state.history[state.best_iteration].dev.tuned
        weights = Weights(**tuned)
        recognizer = Recognizer(job.frontend, steps, state.best, grammar, weights, decoding.beam)
        recognizer.save(folder / names.MODEL_FOLDER)
        metrics = {role: evaluator.transcribe(role, state.best, weights, folder) for role in ROLES}
        return {
            "criterion": stage.criterion.name,
            "optimizer": stage.optimizer.name,
            "start": stage.start,
            "metric": data.metric,
            "best_iteration": state.best_iteration,
            "seconds": sum(each.seconds for each in state.history) + time.perf_counter() - started,
            "gaussians": state.best.num_gaussians,
            "states": state.best.num_states,
            "skipped": len(state.skips),
            "tuned": tuned,
            "objective": [record.objective for record in state.history],
            "curves": _curves(state, data.metric),
            **metrics,
        }

    def _start_or_resume(self, name: str, grammar: Grammar) -> tuple[tuple[Step, ...], Checkpoint]:
        stage, folder = self._job.stages[name], self._out / name
        if (folder / names.CHECKPOINT_FILE).exists():
            steps = load_steps(folder / names.STEPS_FILE)
            state = Checkpoint.load(folder / names.CHECKPOINT_FILE)
            self._show(name, len(state.history), "resuming")
        else:
            self._show(name, 0, "preparing")
            start = self._load(stage.start) if stage.start else None
            steps, model = starting_point(self._pool, self._job, stage, grammar, start)
            save_steps(folder / names.STEPS_FILE, steps)
            state = Checkpoint.starting_from(model)
        adopt_steps(self._pool, steps, grammar)
        return steps, state

    def _train(
        self, name: str, data: Dataset, state: Checkpoint, evaluator: Evaluator, tracked: Run
    ) -> None:
        stage, folder = self._job.stages[name], self._out / name
        grammar = data.grammar(stage.language_model, self._job.model.silence_probability)
        graph = grammar.graph(state.model.topology)
        trainer = Trainer(
            self._pool, stage.criterion, stage.optimizer, graph, data.lexicon, evaluator.score_dev
        )
        for statistics in trainer.iterate(state, stage.iterations):
            record_skips(state.skips, data.training_size, self._job.corpus, folder)
            if not state.model.is_finite():
                raise UserError(
                    f"stage {name} diverged at iteration {len(state.history)}; "
                    "its last checkpoint is whole, but the optimiser needs smaller steps"
                )
            if len(state.history) == 1 and stage.start is None:
                _warn_of_unseen_phones(state.model.topology, statistics.visits, data.lexicon)
            state.save(folder / names.CHECKPOINT_FILE)
            objective, last = [record.objective for record in state.history], state.history[-1]
            tracked.log_curves(_curve_points(objective, _curves(state, data.metric)))
            note = f"objective {last.objective:.4g}, dev {data.metric.upper()} {last.dev.error:.2f}"
            self._show(name, len(state.history), note)
        if state.skips:
            log.warning(
                "%d utterances failed to align; see %s", len(state.skips), folder / names.SKIPS_FILE
            )

    def _load(self, name: str) -> Recognizer:
        return Recognizer.load(self._out / name / names.MODEL_FOLDER)

    def _show(self, name: str, done: int, note: str) -> None:
        """The steps of a stage are its iterations, from 0, and the final decoding."""
        self._report(name, done, self._job.stages[name].iterations + 2, note)


def log_result(tracked: Run, result: Json, folder: Path) -> None:
    tracked.log_curves(_curve_points(result["objective"], result["curves"]))
    final = {f"final_{role}_{k}": v for role in ROLES for k, v in result[role].items()}
    scalars = {key: result[key] for key in ("best_iteration", "seconds", "skipped", "states")}
    tracked.log_metrics(final | scalars | result["tuned"])
    files = [folder / names.MODEL_FOLDER, folder / names.SKIPS_FILE, *folder.glob("test.*")]
    tracked.log_files(files)


def _warn_of_unseen_phones(topology: Topology, visits: Floats, lexicon: Lexicon) -> None:
    unseen = np.setdiff1d(topology.phone, state_phones(topology)[visits > 0])
    if len(unseen):
        listed = " ".join(lexicon.phones[index] for index in unseen)
        log.warning("these phones have no training data and keep their parameters: %s", listed)


def _curves(state: Checkpoint, metric: str) -> dict[str, list[float]]:
    return {
        f"dev_{metric}": [record.dev.error for record in state.history],
        "gaussians": [record.gaussians for record in state.history],
        "iteration_seconds": [record.seconds for record in state.history],
    }


def _curve_points(objective: list[float], curves: dict[str, list[float]]) -> list[dict[str, float]]:
    curves = {"objective": objective, **curves}
    return [dict(zip(curves, point, strict=True)) for point in zip(*curves.values(), strict=True)]
