"""Running one stage: train or resume, keep the model chosen on dev, and score it."""

import logging
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.common.storage import Json, read_json, write_json
from dist_train.corpus.language_model import LanguageModel
from dist_train.corpus.settings import ROLES
from dist_train.experiments.dataset import SKIPS_FILE, Dataset, record_skips
from dist_train.experiments.evaluation import Evaluator
from dist_train.experiments.job import Job
from dist_train.experiments.output import VERSION
from dist_train.experiments.progress import Report
from dist_train.experiments.tracking import Run
from dist_train.graphs.building import build_graph
from dist_train.graphs.graph import Graph
from dist_train.models.gmm_hmm import GmmHmm, flat_start
from dist_train.models.topology import monophones
from dist_train.tasks.recognition import Weights
from dist_train.tasks.recognizer import Recognizer
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.loop import Trainer
from dist_train.training.passes import feature_moments

log = logging.getLogger(__name__)

MODEL_FOLDER, CHECKPOINT_FILE, RESULT_FILE = "model", "checkpoint.npz", "result.json"


@dataclass(frozen=True)
class StageRunner:
    job: Job
    data: Dataset
    pool: Pool
    out: Path
    report: Report

    def run(self, name: str, tracked: Run) -> Json:
        """The stage's entry in results.json. A stage that has finished is not run again."""
        folder = self.out / name
        if not (folder / RESULT_FILE).exists():
            write_json(folder / RESULT_FILE, VERSION, self._train_and_score(name, tracked))
        result = read_json(folder / RESULT_FILE, VERSION)
        self._show(name, len(result["objective"]) + 1, f"dev WER {result['dev']['wer']:.2f}")

        tracked.log_curves(_curve_points(result["objective"], result["curves"]))
        final = {f"final_{role}_{k}": v for role in ROLES for k, v in result[role].items()}
        scalars = {key: result[key] for key in ("best_iteration", "seconds", "skipped")}
        tracked.log_metrics(final | scalars | result["tuned"])
        files = [folder / MODEL_FOLDER, folder / SKIPS_FILE, *folder.glob("test.*.trn")]
        tracked.log_files(files)
        return result

    def _train_and_score(self, name: str, tracked: Run) -> Json:
        job, stage, folder = self.job, self.job.stages[name], self.out / name
        if (folder / CHECKPOINT_FILE).exists():
            state = Checkpoint.load(folder / CHECKPOINT_FILE)
        else:
            state = Checkpoint.starting_from(self._first_model(stage.start))
        decoding_graph = self._graph(self.data.decoding_lm, state.model)
        evaluator = Evaluator(self.pool, self.data, decoding_graph, job.decode)
        self._train(name, state, evaluator, tracked)

        started = time.perf_counter()
        self._show(name, len(state.history), "decoding")
        tuned = state.history[state.best_iteration].dev.tuned
        recognizer = Recognizer(
            job.frontend,
            state.best,
            self.data.lexicon,
            self.data.decoding_lm,
            job.model.silence_probability,
            Weights(**tuned),
            job.decode.beam,
        )
        recognizer.save(folder / MODEL_FOLDER)
        metrics = {
            role: evaluator.transcribe(role, state.best, recognizer.weights, folder).metrics()
            for role in ROLES
        }
        return {
            "criterion": stage.criterion.name,
            "optimizer": stage.optimizer.name,
            "start": stage.start,
            "best_iteration": state.best_iteration,
            "seconds": sum(each.seconds for each in state.history) + time.perf_counter() - started,
            "gaussians": state.best.num_gaussians,
            "skipped": len(state.skips),
            "tuned": tuned,
            "objective": [record.objective for record in state.history],
            "curves": _curves(state),
            **metrics,
        }

    def _train(self, name: str, state: Checkpoint, evaluator: Evaluator, tracked: Run) -> None:
        stage, folder = self.job.stages[name], self.out / name
        graph = self._graph(self.data.training_lm, state.model)
        trainer = Trainer(
            self.pool,
            stage.criterion,
            stage.optimizer,
            graph,
            self.data.lexicon,
            evaluator.score_dev,
        )
        self._show(name, len(state.history), "preparing")
        for statistics in trainer.iterate(state, stage.iterations):
            record_skips(state.skips, len(self.data.sets["train"]), self.job.corpus, folder)
            if not state.model.is_finite():
                raise UserError(
                    f"stage {name} diverged at iteration {len(state.history)}; "
                    "its last checkpoint is whole, but the optimiser needs smaller steps"
                )
            if len(state.history) == 1 and not stage.criterion.discriminative:
                self._warn_of_unseen_phones(state.model, statistics.visits)
            state.save(folder / CHECKPOINT_FILE)
            tracked.log_curves(_curve_points([r.objective for r in state.history], _curves(state)))
            last = state.history[-1]
            note = f"objective {last.objective:.4f}, dev WER {last.dev.error:.2f}"
            self._show(name, len(state.history), note)
        if state.skips:
            log.warning(
                "%d utterances failed to align; see %s", len(state.skips), folder / SKIPS_FILE
            )

    def _first_model(self, start: str | None) -> GmmHmm:
        if start:
            return Recognizer.load(self.out / start / MODEL_FOLDER).model
        settings, lexicon = self.job.model, self.data.lexicon
        sizes = [settings.states_per_phone] * len(lexicon.phones)
        sizes[lexicon.phone_ids[lexicon.silence]] = settings.silence_states
        return flat_start(monophones(sizes), *feature_moments(self.pool), settings.variance_floor)

    def _graph(self, language_model: LanguageModel, model: GmmHmm) -> Graph:
        silence = self.job.model.silence_probability
        return build_graph(language_model, self.data.lexicon, model.topology, silence)

    def _warn_of_unseen_phones(self, model: GmmHmm, visits: Floats) -> None:
        first, states, phone = model.topology
        unseen = np.setdiff1d(phone, phone[visits[states[first[:-1]]] > 0])
        if len(unseen):
            names = " ".join(self.data.lexicon.phones[index] for index in unseen)
            log.warning("these phones have no training data and keep their parameters: %s", names)

    def _show(self, name: str, done: int, note: str) -> None:
        """The steps of a stage are its iterations, from 0, and the final decoding."""
        self.report(name, done, self.job.stages[name].iterations + 2, note)


def _curves(state: Checkpoint) -> dict[str, list[float]]:
    return {
        "dev_wer": [record.dev.metrics["wer"] for record in state.history],
        "gaussians": [record.gaussians for record in state.history],
        "iteration_seconds": [record.seconds for record in state.history],
    }


def _curve_points(objective: list[float], curves: dict[str, list[float]]) -> list[dict[str, float]]:
    curves = {"objective": objective, **curves}
    return [dict(zip(curves, point, strict=True)) for point in zip(*curves.values(), strict=True)]
