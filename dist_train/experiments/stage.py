"""Running one stage: train or resume, keep the model chosen on dev, and score it."""

import logging
import time
from pathlib import Path

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.common.arrays import Floats
from dist_train.common.storage import Json, read_json, write_json
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.settings import ROLES
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset
from dist_train.experiments.dealer import Dealer
from dist_train.experiments.detector_stage import DetectorStage
from dist_train.experiments.evaluation import Candidate, Detecting, Evaluator, write_references
from dist_train.experiments.iterating import curve_points, iterate, training_entry
from dist_train.experiments.job import Job
from dist_train.experiments.outcomes import Outcomes, with_scores
from dist_train.experiments.progress import Report, dev_note
from dist_train.experiments.starting import starting_point
from dist_train.experiments.tracking import Run
from dist_train.models.topology import Topology, state_phones
from dist_train.tasks.adaptation import Step, load_steps, save_steps
from dist_train.tasks.classes import Classes, usable_classes
from dist_train.tasks.detection import Detector
from dist_train.tasks.detector_files import save_detectors
from dist_train.tasks.grammar import Grammar
from dist_train.tasks.recognition import Decoder, Weights
from dist_train.tasks.recognizer import Recognizer
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.feature_steps import adopt_steps
from dist_train.training.loop import Trainer

log = logging.getLogger(__name__)


class StageRunner:
    def __init__(self, job: Job, data: Dataset, pool: Pool, out: Path, report: Report) -> None:
        self._job, self._pool, self._out, self._report = job, pool, out, report
        self._dealer = Dealer(job, data, pool, out)
        self._classes: dict[int, Classes] = {}  # by dataset, so that a warning comes once

    def run(self, name: str, tracked: Run) -> Json:
        """The stage's entry in results.json. A stage that has finished is not run again."""
        path = self._out / name / names.RESULT_FILE
        if not path.exists():
            write_json(path, names.VERSION, self._train_and_score(name, tracked))
        result = read_json(path, names.VERSION)
        detectors = len(result["classes"]) if self._job.stages[name].per_detector else 0
        steps = detectors + 1 if detectors else len(result["objective"]) + 1
        self._report(name, steps, steps, dev_note(result))
        return result

    def _train_and_score(self, name: str, tracked: Run) -> Json:
        stage, folder, started = self._job.stages[name], self._out / name, time.perf_counter()
        data = self._dealer.deal_for(name, self._load)
        detecting = self._detecting(name, data)
        if stage.per_detector and detecting:
            runner = DetectorStage(self._job, name, data, self._pool, self._out, detecting.classes)
            entry = runner.train_and_score(self._report)
        else:
            entry = self._one_model(name, data, detecting, tracked, started)
        for role in ROLES:
            write_references(data, role, folder)
        if detecting is None:
            return entry
        return with_scores(entry, {r: Outcomes.load(folder, r) for r in ROLES}, stage.metric)

    def _detecting(self, name: str, data: Dataset) -> Detecting | None:
        if not (self._job.detection and data.lexicon.spells_phones):
            return None
        if id(data) not in self._classes:
            train, dev = data.occurrences("train"), data.occurrences("dev")
            self._classes[id(data)] = usable_classes(self._job.detection, data.labels, train, dev)
        return Detecting(self._classes[id(data)], self._job.stages[name].metric)

    def _one_model(
        self, name: str, data: Dataset, detecting: Detecting | None, tracked: Run, started: float
    ) -> Json:
        job, folder, decoding = self._job, self._out / name, self._job.decoding(name)
        free_loop = detecting and decoding.language_model == "corpus"
        kind = "uniform" if free_loop else decoding.language_model
        grammar = data.grammar(kind, job.model.silence_probability)
        steps, state = self._start_or_resume(name, grammar)
        graph = grammar.graph(state.model.topology)
        candidates = [
            Candidate(weights._asdict(), Decoder(graph, data.lexicon, weights, decoding.beam))
            for weights in decoding.candidates()
        ]
        evaluator = Evaluator(self._pool, data, candidates, detecting)
        setting_up = time.perf_counter() - started
        self._train(name, state, evaluator, tracked)

        started = time.perf_counter() - setting_up
        self._show(name, len(state.history), "decoding")
        entry = training_entry(job, name, state, evaluator.metric)
        weights = Weights(**entry["tuned"])
        recognizer = Recognizer(job.frontend, steps, state.best, grammar, weights, decoding.beam)
        if detecting:
            classes = detecting.classes
            entry["classes"] = {each: {"phones": members} for each, members in classes.items()}
            detectors = [Detector(k, data.unfolded(v), recognizer) for k, v in classes.items()]
            save_detectors(folder / names.MODEL_FOLDER, detectors, shared=True)
        else:
            recognizer.save(folder / names.MODEL_FOLDER)
        entry |= {r: evaluator.transcribe(r, state.best, entry["tuned"], folder) for r in ROLES}
        entry["seconds"] += time.perf_counter() - started
        return entry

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

    def _train(self, name: str, state: Checkpoint, evaluator: Evaluator, tracked: Run) -> None:
        job, stage, data = self._job, self._job.stages[name], evaluator.data
        grammar = data.grammar(stage.language_model, job.model.silence_probability)
        graph = grammar.graph(state.model.topology)
        trainer = Trainer(
            self._pool, stage.criterion, stage.optimizer, graph, data.lexicon, evaluator.score_dev
        )
        for statistics in iterate(job, name, trainer, state, data.training_size, self._out / name):
            if len(state.history) == 1 and stage.start is None:
                _warn_of_unseen_phones(state.model.topology, statistics.visits, data.lexicon)
            metric, last = evaluator.metric, state.history[-1]
            tracked.log_curves(curve_points(training_entry(job, name, state, metric)))
            dev = dev_note({"metric": metric, "dev": last.dev.metrics})
            self._show(name, len(state.history), f"objective {last.objective:.4g}, {dev}")

    def _load(self, name: str) -> Recognizer:
        return Recognizer.load(self._out / name / names.MODEL_FOLDER)

    def _show(self, name: str, done: int, note: str) -> None:
        """The steps of a stage are its iterations, from 0, and the final decoding."""
        self._report(name, done, self._job.stages[name].iterations + 2, note)


def log_result(tracked: Run, result: Json, folder: Path) -> None:
    tracked.log_curves(curve_points(result))
    final = {f"final_{role}_{k}": v for role in ROLES for k, v in result[role].items()}
    scalars = {key: result[key] for key in ("best_iteration", "seconds", "skipped", "states")}
    tracked.log_metrics(final | scalars | result["tuned"])
    files = [folder / name for name in (names.MODEL_FOLDER, names.SKIPS_FILE, *names.REPORTS)]
    tracked.log_files([*files, *folder.glob("test.*")])


def _warn_of_unseen_phones(topology: Topology, visits: Floats, lexicon: Lexicon) -> None:
    unseen = np.setdiff1d(topology.phone, state_phones(topology)[visits > 0])
    if len(unseen):
        listed = " ".join(lexicon.phones[index] for index in unseen)
        log.warning("these phones have no training data and keep their parameters: %s", listed)
