"""Recognition of words or phones: the stage that trains one recognizer."""

import logging
from collections.abc import Sequence
from typing import ClassVar, TypeVar

from dist_train.common import names
from dist_train.common.storage import Json
from dist_train.config.job import Cost
from dist_train.config.recognizer import HmmJob, RecognizerSettings
from dist_train.config.stage import StageSettings
from dist_train.decoding.adaptation import load_steps, save_steps
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import Space
from dist_train.models.acoustic import AcousticModel
from dist_train.stages.base import Task, TrainedStage
from dist_train.stages.estimate import estimate_hmms
from dist_train.stages.evaluation import Candidate, Evaluator, write_references
from dist_train.stages.network_start import first_alignments, new_network
from dist_train.stages.references import stage_data
from dist_train.stages.starting import starting_point
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.training.adapting import adopt_steps
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.dataset import Dataset
from dist_train.training.hmm_trainer import HmmTrainer
from dist_train.training.train_sample import shortest, train_sample

log = logging.getLogger(__name__)

OwnHmmJob = TypeVar("OwnHmmJob", bound=HmmJob)


class RecognitionJob(HmmJob):
    def estimate(self, data: Dataset) -> Cost:
        return estimate_hmms(self, data)


class RecognizerStage(TrainedStage[OwnHmmJob, RecognizerSettings, AcousticModel]):
    settings_type: ClassVar[type[StageSettings]] = RecognizerSettings

    def set_up(self) -> None:
        is_new_network = self.settings.network is not None  # the start's features come first
        source = self.settings.start if is_new_network else None
        self.data = stage_data(self.context, self.name, features_of=source)
        self.metric, self.decoding = self.data.metric, self.job.decoding(self.name)
        self.sample = train_sample(self.context.data.sets["train"], self.job.frontend.shift_ms)
        self.alignments = None
        if is_new_network:
            self.alignments = first_alignments(self.context, self.name, self.grammar)
            self.data = stage_data(self.context, self.name)

    @property
    def language_model(self) -> str:
        """The kind of language model with which the stage decodes."""
        return self.decoding.language_model

    @property
    def grammar(self) -> Grammar:
        silence, ngrams = self.job.model.silence_probability, self.decoding.first_pass_ngrams
        return self.data.grammar(self.language_model, silence, ngrams)

    def first_checkpoint(self) -> Checkpoint[AcousticModel]:
        start = self.start_model if self.settings.start else None
        model: AcousticModel
        if self.alignments:
            steps, model = new_network(self.context, self.name, self.alignments)
        else:
            steps, model = starting_point(self.pool, self.job, self.settings, self.grammar, start)
        save_steps(self.folder / names.STEPS_FILE, steps)
        if start is None:
            self._warn_of_unseen_phones()
        return Checkpoint.starting_from(model)

    def trainer(self, model: AcousticModel) -> HmmTrainer:
        settings, decoding = self.settings, self.decoding
        self.feature_steps = load_steps(self.folder / names.STEPS_FILE)
        stacking = self.job.frontend_of(self.name).stacking
        adopt_steps(self.pool, self.feature_steps, self.grammar, stacking)
        space = Space(self.grammar, model.topology)
        candidates = [
            Candidate(each._asdict(), Decoder(space, each, decoding.beam, decoding.max_active))
            for each in decoding.candidates()
        ]
        self.evaluator = self.make_evaluator(candidates)
        silence, train = self.job.model.silence_probability, self.data.sets["train"]
        weak = self.data.training_grammar(settings.language_model, silence)
        return HmmTrainer(
            self.pool,
            settings.criterion,
            settings.optimizer,
            Space(weak, model.topology),
            lattices=self.data.lattice_folder,
            renewed_lattices=self.folder / names.LATTICES,
            only=shortest(train, settings.shortest) if settings.shortest else None,
            alignments=self.alignments,
        )

    def make_evaluator(self, candidates: Sequence[Candidate]) -> Evaluator:
        return Evaluator(self.pool, self.data, candidates, self.metric)

    def score_dev(self, model: AcousticModel) -> DevScore:
        return self.evaluator.score_dev(model)

    def best(self, state: Checkpoint[AcousticModel]) -> Recognizer:
        """The recognizer that dev chose. With no dev score, it has the middle candidate weights."""
        candidates = self.decoding.candidates()
        weights = Weights(**state.tuned) if state.tuned else candidates[len(candidates) // 2]
        steps, beam, cap = self.feature_steps, self.decoding.beam, self.decoding.max_active
        frontend = self.job.frontend_of(self.name)
        return Recognizer(frontend, steps, state.best, self.grammar, weights, beam, cap)

    def save_best(self, state: Checkpoint[AcousticModel]) -> None:
        self.best(state).save(self.model_folder)

    def score_best(self, state: Checkpoint[AcousticModel]) -> Json:
        stored: Json = dict.fromkeys(self.data.splits)
        if not self.settings.scored:
            return stored | {"tuned": self.best(state).weights._asdict()}
        self.show(len(state.history), "decoding")
        for split in self.data.splits:
            only = self.sample.minutes if self.sample and split == "train" else None
            stored[split] = self.evaluator.transcribe(split, state, self.folder, only)
            write_references(self.data, split, self.folder, self.data.references(split, only))
        if self.sample and "train" in self.data.splits:
            stored["train_sample"] = self.sample.description(self.data.sets["train"])
        return stored

    def _warn_of_unseen_phones(self) -> None:
        lexicon, words = self.data.lexicon, {w for e in self.data.sets["train"] for w in e.words}
        seen = {phone for word in words for way in lexicon.pronunciations[word] for phone in way}
        seen |= {lexicon.silence} if self.grammar.optional_silence else set()
        if unseen := " ".join(phone for phone in lexicon.phones if phone not in seen):
            log.warning("these phones have no training data and keep their parameters: %s", unseen)


TASK = Task(RecognitionJob, (RecognizerStage,))
