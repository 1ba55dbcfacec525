"""Keyword spotting: its job table, its stages and its result."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np
from pydantic import Field, model_validator

from dist_train.common import names
from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.common.storage import Json, read_json, reading
from dist_train.config.recognizer import (
    HmmJob,
    HmmStageSettings,
    RecognizerSettings,
    network_of,
    recognizers,
)
from dist_train.config.stage import StageSettings
from dist_train.corpus.estimation import estimate_unigram
from dist_train.corpus.reading import Corpus
from dist_train.corpus.settings import SPLITS
from dist_train.corpus.transcripts import write_trn
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.decoding.garbage import GARBAGE, with_garbage_word
from dist_train.decoding.space import Space
from dist_train.models.acoustic import AcousticModel, UtterancePass
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.neural.model import NetworkHmm
from dist_train.optimizers.em import ExpectationMaximisation
from dist_train.results.errors import StageErrors
from dist_train.results.pooling import Folds
from dist_train.results.result import Result, shown
from dist_train.scoring.bootstrap import Bootstrap, resample_counts
from dist_train.scoring.matching import match
from dist_train.stages.base import OwnSettings, Task, TrainedStage
from dist_train.stages.evaluation import write_references
from dist_train.stages.references import stage_data, word_times
from dist_train.stages.starting import with_filterbanks
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.spotting import metrics as spotting
from dist_train.tasks.spotting.calibration import Calibration, fit_calibration, worth_accepting
from dist_train.tasks.spotting.minimum_error import LATTICE_KEYS, MinimumErrorKeys
from dist_train.tasks.spotting.ml_garbage import GarbageLikelihood
from dist_train.tasks.spotting.reports import DET_PLOT, KEYWORD_TABLE, plot_det, write_keyword_table
from dist_train.tasks.spotting.search import Detections, LatticeSearch, SearchSettings, detect
from dist_train.tasks.spotting.spots import SPOTS, Spots, pooled, stored_scores
from dist_train.tasks.spotting.spotter import (
    Spotter,
    SpottingSettings,
    spelled_keywords,
    with_garbage_score,
    with_garbage_state,
)
from dist_train.training import passes
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.hmm_trainer import HmmTrainer
from dist_train.training.loop import Trainer
from dist_train.training.train_sample import train_sample

RECALL, TWV = "recall", "twv"  # the first is at the wanted rate of false alarms
FALSE_ALARMS = "false_alarms"  # what spotters are usually compared by, at equal recall
KEYWORDS, LATTICE_SEARCH = "spotting.keywords", "lattice_search"


class SpotterSettings(HmmStageSettings):
    noun: ClassVar[str] = "a spotter"
    usual_optimizers: ClassVar[dict[str, str]] = {"ml_garbage": "em", "": "rprop"}

    criterion: GarbageLikelihood | MinimumErrorKeys = Field(discriminator="name")

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        super().check_lineage(earlier)
        if self.criterion.discriminative and not isinstance(earlier[-1], SpotterSettings):
            raise ValueError(".start: should name an 'ml_garbage' stage, or a later")
        keeps_steps = (network := network_of(earlier)) is None or network.adapted
        adapts = keeps_steps and any(each.fmllr for each in recognizers(earlier))
        if adapts or any(each.units for each in recognizers(earlier)):
            raise ValueError(".start: a spotter cannot follow fmllr or units")

    def check_follower(self, follower: StageSettings) -> None:
        if not isinstance(follower, SpotterSettings):
            raise ValueError(".start: only a spotter can start from a spotter")

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.start is None:
            raise ValueError("a spotter needs start = the name of a stage that recognizes words")
        return self


class LatticeSearchSettings(HmmStageSettings):
    """A stage that seeks the keywords in its start's lattices, and trains nothing."""

    noun: ClassVar[str] = "a lattice search"

    criterion: MaximumLikelihood
    lattice_search: SearchSettings = Field(
        description="A table: seek the keywords in the lattices of the start, as it is."
    )

    @classmethod
    def claims(cls, table: Json) -> bool:
        return LATTICE_SEARCH in table

    @classmethod
    def refusal(cls, keys: Sequence[str], table: Json) -> str:
        return f"{cls.noun} has no use for {' and '.join(keys)}"

    @model_validator(mode="before")
    @classmethod
    def _train_nothing(cls, table: Json) -> Json:
        if others := sorted(table.keys() & cls.model_fields.keys() - {"start", LATTICE_SEARCH}):
            raise ValueError(cls.refusal(others, table))
        return table | {"criterion": "ml", "iterations": 0}

    @property
    def method(self) -> tuple[str, str]:
        return LATTICE_SEARCH, "none"

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        super().check_lineage(earlier)
        follows_recognizer = earlier and isinstance(earlier[-1], RecognizerSettings)
        if not follows_recognizer or any(each.units for each in recognizers(earlier)):
            raise ValueError(".start: should name a stage that recognizes words")

    def check_follower(self, follower: StageSettings) -> None:
        raise ValueError(".start: no stage can start from a lattice search")


SPOTTERS = SpotterSettings, LatticeSearchSettings


class SpottingJob(HmmJob):
    spotting: SpottingSettings | None = None

    def check_stage(self, name: str) -> None:
        if isinstance(stage := self.stages[name], SPOTTERS):
            if self.spotting is None:
                raise ValueError(": needs a [spotting] table with its keywords")
            given = stage.criterion.model_dump(include={*LATTICE_KEYS}, exclude_none=True)
            if given and not self.spotting.competing_words:
                raise ValueError(
                    f".criterion.{min(given)}: has no effect without spotting.competing_words"
                )
        super().check_stage(name)

    def further_inputs(self, corpus: Corpus) -> dict[str, Json]:
        inputs = super().further_inputs(corpus)
        if self.spotting:
            spelled_keywords(self.spotting.keywords, corpus.lexicon, KEYWORDS)
        for name, stage in self.stages.items():
            if isinstance(stage, SPOTTERS):
                inputs[name] |= self.model_dump(
                    mode="json", include={"spotting"}, exclude_none=True
                )
            # An empty table leaves no key in the inputs, and yet it changes the spotter.
            if (
                isinstance(stage, SpotterSettings)
                and self.spotting
                and self.spotting.competing_words
            ):
                inputs[name]["competitors"] = "words"
        return inputs


class SpottingResult(Result):
    baseline_criterion: ClassVar[str] = "ml_garbage"
    reports: ClassVar[tuple[str, ...]] = (KEYWORD_TABLE, DET_PLOT)
    note: ClassVar[str] = (
        "False alarms per keyword per hour, figure of merit and term-weighted value are of the "
        "test set. `dist-train compare` counts false alarms at equal recall."
    )

    keywords: dict[str, Json] = Field({})  # the scores of each on each set

    @classmethod
    def claims(cls, stored: Json) -> bool:
        return "keywords" in stored

    @property
    def discriminative(self) -> bool:
        return self.criterion not in (self.baseline_criterion, LATTICE_SEARCH)

    def columns(self, mixed: bool) -> dict[str, str]:
        keys = {"test recall": "recall", "FA/kw/h": "fa_per_kw_hour", "FOM": "fom", "TWV": "twv"}
        test = {header: f"{self.scores['test'][key]:.1f}" for header, key in keys.items()}
        return {f"dev {shown(self.metric)}": f"{self.scores['dev'][self.metric]:.1f}"} | test

    def write_reports(self, folder: Path, start: Result | None) -> None:
        write_keyword_table(folder / KEYWORD_TABLE, self.keywords, self.scores)
        earlier = [folder.with_name(str(self.start))] if isinstance(start, SpottingResult) else []
        plot_det(folder / DET_PLOT, [*earlier, folder])


@dataclass(frozen=True, kw_only=True)
class SpottingErrors(StageErrors):
    """A spotter's false alarms in each utterance, at a recall that its peers share."""

    trials: spotting.Trials
    error_name, unit = "false alarms", "keyword"

    @classmethod
    def compared_by(cls, result: Result, asked: str) -> str:
        return TWV if asked == TWV else FALSE_ALARMS

    @classmethod
    def read(cls, label: str, folder: Path, result: Result, metric: str, split: str) -> StageErrors:
        stage = StageErrors.read(label, folder, result, metric, split)
        spots = Spots.load(folder, split)
        stage.require_utterances(spots.utterances, folder / f"{split}.{SPOTS}")
        stage = replace(stage, classes=tuple(sorted(spots.keywords)))
        trials = spots.trials.in_order(np.argsort(spots.utterances))
        if metric != TWV:
            return cls(**vars(stage), trials=trials)
        with reading(path := folder / names.INPUTS_FILE):
            beta = float(read_json(path, names.VERSION)["inputs"]["spotting.twv_beta"])
        counts = spotting.term_counts(trials.only(spots.valued))[..., np.argsort(spots.keywords)]
        return TermValueErrors(**vars(replace(stage, counts=counts)), beta=beta)

    @property
    def train_error(self) -> None:
        """A result counts the training set's false alarms at its threshold, not at this recall."""
        return None

    def among(self, peers: Sequence[Self], recall: float | None) -> Self:
        """Count at one recall: by default the first spotter's own, if all can reach it."""
        trials, every = self.trials, [each.trials for each in peers]
        total = max(trials.occurrences.sum(), 1)
        if recall is None:
            hits = min(every[0].hit[every[0].score > 0].sum(), *(each.hit.sum() for each in every))
        elif (hits := math.ceil(round(recall * total / 100, 6))) > trials.hit.sum():
            most = math.floor(1000 * trials.hit.sum() / total) / 10
            raise UserError(f"--recall {recall:g}: {self.label} reaches {most:g} at most")
        counts = spotting.false_alarms_at(trials, hits)
        return replace(self, counts=counts, recall=float(100 * hits / total))


@dataclass(frozen=True, kw_only=True)
class TermValueErrors(StageErrors):
    """A spotter's `term_counts` in each utterance, from which it has the error 100 − TWV."""

    beta: float
    unit = "keyword"

    @property
    def scored_on(self) -> object:
        return self.beta, super().scored_on

    @property
    def error(self) -> float:
        return 100 - float(spotting.term_weighted_value(self.counts.sum(axis=0), self.beta))

    def resample(self, counts: Floats, lengths: Floats, resamples: int) -> Bootstrap:
        def shortfalls(totals: Floats) -> Floats:
            values = spotting.term_weighted_value(totals.reshape(-1, *counts.shape[1:]), self.beta)
            return np.column_stack((1 - values / 100, np.ones(len(totals))))

        return resample_counts(counts.reshape(len(counts), -1), shortfalls, resamples)


class _Tuning(NamedTuple):
    """What dev tells about one model."""

    model: AcousticModel
    found: dict[str, Detections]
    threshold: float
    twv_threshold: float
    calibration: Calibration


class SpottingStage(TrainedStage[SpottingJob, OwnSettings, AcousticModel]):
    """Tunes a spotter's decisions on dev, and scores it. A subclass makes and trains it."""

    result_type = SpottingResult

    @property
    def table(self) -> SpottingSettings:
        """The job's [spotting] table."""
        assert self.job.spotting
        return self.job.spotting

    @abstractmethod
    def first_spotter(self, start: Recognizer, keywords: tuple[str, ...]) -> Spotter: ...

    def set_up(self) -> None:
        self.data, times = stage_data(self.context, self.name), word_times(self.context, self.name)
        self.metric, start = self.table.choose_by or RECALL, Recognizer.load(self.start_model)
        self._keywords = spelled_keywords(self.table.keywords, start.grammar.lexicon, KEYWORDS)
        self._first = first = self.first_spotter(start, tuple(self._keywords))
        self._search, self._best = first.search(), dict[float, _Tuning]()  # by its dev error
        # For each word of the two lexicons, its index among the keywords, or −1.
        numbers = {word: index for index, word in enumerate(self._keywords)}
        self._found_as, index = (
            np.array([numbers.get(word, -1) for word in lexicon.words])
            for lexicon in (first.lexicon, self.data.lexicon)
        )
        self._sample = sample = train_sample(
            self.context.data.sets["train"], self.job.frontend.shift_ms
        )
        self._references = {
            split: {
                key: spans._replace(word=index[spans.word]).only(index[spans.word] >= 0)
                for key, spans in times[split].items()
                if split != "train" or sample is None or key in sample.minutes
            }
            for split in self.data.splits
        }
        if not any(len(each.word) for each in self._references["dev"].values()):
            raise UserError(
                f"{KEYWORDS}: none is said in the dev set, so no threshold can be chosen; "
                "raise corpus.held_out_share"
            )

    def first_checkpoint(self) -> Checkpoint[AcousticModel]:
        return Checkpoint.starting_from(self._first.recognizer.model)

    def score_dev(self, model: AcousticModel) -> DevScore:
        tuning = self._tuning(model)
        metrics = self._judged("dev", tuning.found, tuning).metrics(self.table.twv_beta)
        if (error := 100 - metrics[self.metric]) <= min(self._best, default=math.inf):
            self._best = {error: tuning}
        fitted = {f"calibration_{key}": x for key, x in tuning.calibration._asdict().items()}
        thresholds = {"threshold": tuning.threshold, "twv_threshold": tuning.twv_threshold}
        return DevScore(error, metrics, thresholds | fitted)

    def _tuning(self, model: AcousticModel) -> _Tuning:
        if known := next((each for each in self._best.values() if each.model is model), None):
            return known
        trials = self._trials("dev", found := self._find("dev", model))
        threshold = spotting.threshold_for_rate(trials, self.table.false_alarms)
        for_twv = spotting.threshold_for_value(trials, self.table.twv_beta)
        return _Tuning(model, found, threshold, for_twv, fit_calibration(trials.score, trials.hit))

    def save_best(self, state: Checkpoint[AcousticModel]) -> None:
        tuning, best = self._tuning(state.best), replace(self._first.recognizer, model=state.best)
        spotter = replace(self._first, threshold=tuning.threshold, calibration=tuning.calibration)
        replace(spotter, recognizer=best).save(self.model_folder)

    def score_best(self, state: Checkpoint[AcousticModel]) -> Json:
        tuning = self._tuning(state.best)
        by_split = {split: self._write(split, tuning) for split in self.data.splits}
        stored = stored_scores(by_split, self.table.twv_beta)
        if self._sample and "train" in by_split:
            scored = [e for e in self.data.sets["train"] if e.id in self._references["train"]]
            stored["train_sample"] = self._sample.description(scored)
        return stored

    def pooled_scores(self, folds: Folds) -> Json:
        folds.join_files(names.HYPOTHESES)
        by_split = {s: pooled([Spots.load(fold, s) for fold in folds.folders]) for s in SPLITS}
        by_split["test"].save(self.folder, "test")
        return stored_scores(by_split, self.table.twv_beta)

    def _write(self, split: str, tuning: _Tuning) -> Spots:
        found = tuning.found if split == "dev" else self._find(split, tuning.model)
        accepted = {
            key: own.spans.only(own.scores > tuning.threshold) for key, own in found.items()
        }
        hypotheses, references = (
            {key: [self._keywords[word] for word in spans.word] for key, spans in each.items()}
            for each in (accepted, self._references[split])
        )
        write_trn(self.folder / f"{split}.{names.HYPOTHESES}", hypotheses)
        write_references(self.data, split, self.folder, references)
        spots = self._judged(split, found, tuning)
        spots.save(self.folder, split)
        return spots

    def _judged(self, split: str, found: dict[str, Detections], tuning: _Tuning) -> Spots:
        trials = self._trials(split, found)
        probabilities, seconds = (
            tuning.calibration.probabilities(trials.score),
            trials.seconds.sum(),
        )
        for_twv = worth_accepting(trials.keyword, probabilities, seconds, self.table.twv_beta)
        margins = trials._replace(score=trials.score - tuning.threshold)
        return Spots(list(found), self._keywords, margins, for_twv)

    def _find(self, split: str, model: AcousticModel) -> dict[str, Detections]:
        search, index, keys = self._search, self._found_as, self._references[split]

        def find(each: UtterancePass) -> Detections:
            spans, scores = detect(search, each.scorer, each.features)
            return Detections(spans._replace(word=index[spans.word]), scores)

        found = passes.each_utterance(self.pool, split, model, find, frozenset(keys))
        return {key: found[key] for key in keys}

    def _trials(self, split: str, found: dict[str, Detections]) -> spotting.Trials:
        frames = {each.id: each.entry.frames for each in self.data.sets[split]}
        shift = self._first.recognizer.clock().shift
        parts = []
        for key, (spans, scores) in found.items():
            reference, utterance = self._references[split][key], np.zeros(len(scores), np.int64)
            hits, seconds = match(spans, scores, reference), np.array([frames[key] * shift])
            counts = np.bincount(reference.word, minlength=len(self._keywords))[None]
            parts.append(spotting.Trials(utterance, spans.word, scores, hits, counts, seconds))
        return spotting.joined(parts)


class SpotterStage(SpottingStage[SpotterSettings]):
    settings_type = SpotterSettings

    def first_spotter(self, start: Recognizer, keywords: tuple[str, ...]) -> Spotter:
        lexicon, model = with_garbage_word(start.grammar.lexicon), start.model
        if lexicon is not start.grammar.lexicon and isinstance(model, NetworkHmm):
            model = with_garbage_score(model)
        elif lexicon is not start.grammar.lexicon:
            model = with_garbage_state(cast(GmmHmm, model), *passes.feature_moments(self.pool))
        model = with_filterbanks(self.pool, self.job, self.settings, model)
        grammar, table = replace(start.grammar, lexicon=lexicon), self.table
        if table.competing_words:
            text = [each.words for each in self.data.sets["train"]]
            vocabulary = {*chain.from_iterable(text), *keywords, GARBAGE}
            grammar = grammar.with_model(estimate_unigram(text, vocabulary))
            start = table.competing_words.applied_to(start)
        recognizer = replace(start, model=model, grammar=grammar)
        in_lattices = table.competing_words is not None
        return Spotter(recognizer, keywords, table.bonus, table.twv_beta, in_lattices)

    def trainer(self, model: AcousticModel) -> HmmTrainer:
        optimizer, search = self.settings.optimizer, self._search
        if isinstance(optimizer, ExpectationMaximisation) and isinstance(model, GmmHmm):
            # The job counts the garbage model's Gaussians, and EM counts all.
            total = int(model.first_gaussian[-2]) + optimizer.gaussians
            optimizer = optimizer.model_copy(update={"gaussians": total})
        criterion = self.settings.criterion.criterion(search)
        if not isinstance(search, LatticeSearch):
            space = Space(self._first.recognizer.grammar.uniform(), model.topology)
            return HmmTrainer(self.pool, criterion, optimizer, space)
        space = search.decoder.space_at(criterion.acoustic_scale)
        folders = self.data.lattice_folder, self.folder / names.LATTICES
        return HmmTrainer(self.pool, criterion, optimizer, space, *folders)


class _NoTraining(Trainer[AcousticModel]):
    def _advance(
        self, state: Checkpoint[AcousticModel], iteration: int, updates: int, cold: bool
    ) -> float:
        return 0.0


class LatticeSearchStage(SpottingStage[LatticeSearchSettings]):
    settings_type = LatticeSearchSettings

    def first_spotter(self, start: Recognizer, keywords: tuple[str, ...]) -> Spotter:
        recognizer, table = self.settings.lattice_search.applied_to(start), self.table
        return Spotter(recognizer, keywords, table.bonus, table.twv_beta, in_lattices=True)

    def trainer(self, model: AcousticModel) -> Trainer[AcousticModel]:
        return _NoTraining()


TASK = Task(SpottingJob, (SpotterStage, LatticeSearchStage), SpottingErrors)
