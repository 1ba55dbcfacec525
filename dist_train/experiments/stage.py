"""Running one stage: train or resume, keep the model chosen on dev, and score it."""

import logging
import time
from collections.abc import Callable, Container
from pathlib import Path

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.common.arrays import Floats
from dist_train.common.storage import Json
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import Space
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset
from dist_train.experiments.dealer import Dealer
from dist_train.experiments.detector_stage import DetectorStage
from dist_train.experiments.evaluation import Candidate, Detecting, Evaluator, write_references
from dist_train.experiments.iterating import iterate, training_entry
from dist_train.experiments.job import Job
from dist_train.experiments.outcomes import Outcomes, with_scores
from dist_train.experiments.progress import Report, Watch
from dist_train.experiments.spotter_stage import METRIC as SPOTTING_METRIC
from dist_train.experiments.spotter_stage import SpotterStage
from dist_train.experiments.stage_base import BaseRunner
from dist_train.experiments.starting import starting_point
from dist_train.experiments.timed_references import Said, timed_references
from dist_train.experiments.train_sample import train_sample
from dist_train.experiments.word_detector_stage import Judged, WordDetectorStage
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.topology import Topology, state_phones
from dist_train.tasks.adaptation import Step, load_steps, save_steps
from dist_train.tasks.classes import Classes, usable_classes
from dist_train.tasks.detection import Detector
from dist_train.tasks.detector_files import save_detectors
from dist_train.tasks.recognition import DecodeSettings
from dist_train.tasks.recognizer import Recognizer
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.feature_steps import adopt_steps
from dist_train.training.hmm_trainer import HmmTrainer

log = logging.getLogger(__name__)


class StageRunner(BaseRunner[Job]):
    def __init__(self, job: Job, data: Dataset, pool: Pool, out: Path, report: Report) -> None:
        super().__init__(job, pool, out, report)
        self._dealer = Dealer(job, data, pool, out)
        self._classes: dict[int, Classes] = {}  # by dataset, so that a warning comes once
        self._said: dict[str, dict[str, Said]] = {}  # by the stage that aligned
        self._judged: dict[str, Judged] = {}  # by stage; they share the hypotheses
        self._sample = train_sample(data.sets["train"], job.frontend.shift_ms)

    def _train_and_score(self, name: str, watch: Watch) -> Json:
        stage, folder, started = self._job.stages[name], self._out / name, time.perf_counter()
        data = self._dealer.deal_for(name, self._load)
        if stage.spots and self._job.spotting:
            own = name, data, self._pool, folder, self._word_times(name, data)
            return SpotterStage(self._job, self._job.spotting, *own).train_and_score(
                self._load(str(stage.start)),
                lambda state: self._show_iteration(name, state, SPOTTING_METRIC, watch),
            )
        if stage.detects_words:
            self._show(name, 0, "detecting")
            words = WordDetectorStage(stage, data, self._pool, folder, self._word_times(name, data))
            entry, self._judged[name] = words.run(self._judged.get(str(stage.start)))
            return entry
        detecting = self._detecting(name, data)
        if stage.per_detector and detecting:
            runner = DetectorStage(self._job, name, data, self._pool, self._out, detecting.classes)
            entry = runner.train_and_score(self._report)
        else:
            entry = self._one_model(name, data, detecting, watch, started)
        if not stage.scored:
            return entry
        for role in data.roles:
            write_references(data, role, folder, data.references(role, self._only(name, role)))
        if detecting is None:
            return entry
        return with_scores(entry, {r: Outcomes.load(folder, r) for r in data.roles}, stage.metric)

    def _only(self, name: str, role: str) -> Container[str] | None:
        """The ids that a stage is scored on, unless that is the whole set."""
        sampled = role == "train" and not self._job.stages[name].per_detector
        return self._sample.minutes if sampled and self._sample else None

    def _word_times(self, name: str, data: Dataset) -> dict[str, Said]:
        """By the last recognizer that leads to this stage. The shards get its feature steps."""
        source = name
        while (stage := self._job.stages[source]).spots or stage.detects_words:
            source = str(stage.start)
        recognizer = self._load(source)
        adopt_steps(self._pool, recognizer.steps, recognizer.grammar)
        if source not in self._said:
            rest = self._job.corpus, self._out / source
            self._said[source] = timed_references(self._pool, data, recognizer, *rest)
        return self._said[source]

    def _detecting(self, name: str, data: Dataset) -> Detecting | None:
        if not (self._job.detection and data.lexicon.spells_phones):
            return None
        if id(data) not in self._classes:
            train, dev = data.occurrences("train"), data.occurrences("dev")
            self._classes[id(data)] = usable_classes(self._job.detection, data.labels, train, dev)
        return Detecting(self._classes[id(data)], self._job.stages[name].metric)

    def _one_model(
        self, name: str, data: Dataset, detecting: Detecting | None, watch: Watch, started: float
    ) -> Json:
        job, folder, decoding = self._job, self._out / name, self._job.decoding(name)
        free_loop = detecting and decoding.language_model == "corpus"
        kind = "uniform" if free_loop else decoding.language_model
        grammar = data.grammar(kind, job.model.silence_probability, decoding.first_pass_ngrams)
        steps, state = self._start_or_resume(name, grammar)
        space, limits = Space(grammar, state.model.topology), (decoding.beam, decoding.max_active)
        candidates = [
            Candidate(weights._asdict(), Decoder(space, weights, *limits))
            for weights in decoding.candidates()
        ]
        evaluator = Evaluator(self._pool, data, candidates, detecting)

        def keep_best() -> None:
            weights = _chosen_weights(state, decoding)
            best = Recognizer(job.frontend, steps, state.best, grammar, weights, *limits)
            if detecting is None:
                best.save(folder / names.MODEL_FOLDER)
            else:
                own = [Detector(k, data.unfolded(v), best) for k, v in detecting.classes.items()]
                save_detectors(folder / names.MODEL_FOLDER, own, shared=True)

        setting_up = time.perf_counter() - started
        self._train(name, state, evaluator, watch, keep_best)

        started = time.perf_counter() - setting_up
        if not job.stages[name].scored:
            keep_best()
            entry = training_entry(job, name, state, data.metric)
            entry["tuned"] = _chosen_weights(state, decoding)._asdict()
            entry["seconds"] += setting_up
            return entry | dict.fromkeys(data.roles)
        self._show(name, len(state.history), "decoding")
        entry = training_entry(job, name, state, evaluator.metric)
        keep_best()
        if detecting:
            entry["classes"] = {k: {"phones": members} for k, members in detecting.classes.items()}
        entry |= {
            r: evaluator.transcribe(r, state.best, entry["tuned"], folder, self._only(name, r))
            for r in data.roles
        }
        if self._sample and "train" in data.roles:
            entry["train_sample"] = self._sample.description(data.sets["train"])
        entry["seconds"] += time.perf_counter() - started
        return entry

    def _start_or_resume(
        self, name: str, grammar: Grammar
    ) -> tuple[tuple[Step, ...], Checkpoint[GmmHmm]]:
        stage, folder = self._job.stages[name], self._out / name
        if (folder / names.CHECKPOINT_FILE).exists():
            steps = load_steps(folder / names.STEPS_FILE)
            state = Checkpoint.load(folder / names.CHECKPOINT_FILE, GmmHmm)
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
        self,
        name: str,
        state: Checkpoint[GmmHmm],
        evaluator: Evaluator,
        watch: Watch,
        keep_best: Callable[[], None],
    ) -> None:
        job, stage, data = self._job, self._job.stages[name], evaluator.data
        grammar = data.training_grammar(stage.language_model, job.model.silence_probability)
        space, folder = Space(grammar, state.model.topology), self._out / name
        own = self._pool, stage.criterion, stage.optimizer, space
        stores = data.lattice_folder, folder / names.LATTICES
        trainer = HmmTrainer(
            *own, *stores, score_dev=evaluator.score_dev, dev_iterations=stage.dev_iterations
        )
        for statistics in iterate(job, name, trainer, state, data.training_size, folder, keep_best):
            if len(state.history) == 1 and stage.start is None:
                _warn_of_unseen_phones(state.model.topology, statistics.visits, data.lexicon)
            self._show_iteration(name, state, evaluator.metric, watch)
        trainer.discard_renewed_lattices()

    def _load(self, name: str) -> Recognizer:
        return Recognizer.load(self._out / name / names.MODEL_FOLDER)


def _chosen_weights(state: Checkpoint[GmmHmm], decoding: DecodeSettings) -> Weights:
    """Those that were tuned on dev; with no dev score, the middle candidate."""
    candidates = decoding.candidates()
    return Weights(**state.tuned) if state.tuned else candidates[len(candidates) // 2]


def _warn_of_unseen_phones(topology: Topology, visits: Floats, lexicon: Lexicon) -> None:
    unseen = np.setdiff1d(topology.phone, state_phones(topology)[visits > 0])
    if len(unseen):
        listed = " ".join(lexicon.phones[index] for index in unseen)
        log.warning("these phones have no training data and keep their parameters: %s", listed)
