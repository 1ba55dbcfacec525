"""Keyword spotting: its job table, its stage and its result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Self, cast

import numpy as np
from pydantic import Field, model_validator

from dist_train.common import names
from dist_train.common.errors import UserError
from dist_train.common.storage import Json
from dist_train.config.recognizer import HmmJob, HmmStageSettings, recognizers
from dist_train.config.stage import StageSettings
from dist_train.corpus.reading import Corpus
from dist_train.corpus.settings import SPLITS
from dist_train.corpus.transcripts import write_trn
from dist_train.decoding.garbage import with_garbage_word
from dist_train.decoding.space import Space
from dist_train.graphs.keywords import Candidates
from dist_train.models.acoustic import AcousticModel, UtterancePass
from dist_train.models.gmm.model import GmmHmm
from dist_train.optimizers.em import ExpectationMaximisation
from dist_train.results.errors import StageErrors
from dist_train.results.pooling import Folds
from dist_train.results.result import Result
from dist_train.scoring.matching import match
from dist_train.stages.base import Task, TrainedStage
from dist_train.stages.evaluation import write_references
from dist_train.stages.references import stage_data, word_times
from dist_train.stages.starting import with_filterbanks
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.spotting import metrics as spotting
from dist_train.tasks.spotting.minimum_error import MinimumErrorKeys
from dist_train.tasks.spotting.ml_garbage import GarbageLikelihood
from dist_train.tasks.spotting.reports import DET_PLOT, KEYWORD_TABLE, plot_det, write_keyword_table
from dist_train.tasks.spotting.spots import SPOTS, Spots, pooled, stored_scores
from dist_train.tasks.spotting.spotter import (
    Spotter,
    SpottingSettings,
    spelled_keywords,
    with_garbage_state,
)
from dist_train.training import passes
from dist_train.training.checkpoint import Checkpoint, DevScore
from dist_train.training.hmm_trainer import HmmTrainer

METRIC = "recall"  # at the wanted rate of false alarms
FALSE_ALARMS = "false_alarms"  # what spotters are compared by, at equal recall


class SpotterSettings(HmmStageSettings):
    noun: ClassVar[str] = "a spotter"
    usual_optimizers: ClassVar[dict[str, str]] = {"ml_garbage": "em", "": "rprop"}

    criterion: GarbageLikelihood | MinimumErrorKeys = Field(discriminator="name")

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        super().check_lineage(earlier)
        if self.criterion.discriminative and not isinstance(earlier[-1], SpotterSettings):
            raise ValueError(".start: should name an 'ml_garbage' stage, or a later")
        if any(each.fmllr or each.units for each in recognizers(earlier)):
            raise ValueError(".start: a spotter cannot follow fmllr or units")

    def check_follower(self, follower: StageSettings) -> None:
        if not isinstance(follower, SpotterSettings):
            raise ValueError(".start: only a spotter can start from a spotter")

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.start is None:
            raise ValueError("a spotter needs start = the name of a stage that recognizes words")
        return self


class SpottingJob(HmmJob):
    spotting: SpottingSettings | None = None

    def check_stage(self, name: str) -> None:
        if isinstance(self.stages[name], SpotterSettings) and self.spotting is None:
            raise ValueError(": needs a [spotting] table with its keywords")
        super().check_stage(name)

    def further_inputs(self, corpus: Corpus) -> dict[str, Json]:
        inputs = super().further_inputs(corpus)
        if self.spotting:
            spelled_keywords(self.spotting.keywords, corpus.lexicon, "spotting.keywords")
        for name, stage in self.stages.items():
            if isinstance(stage, SpotterSettings):
                inputs[name] |= self.model_dump(mode="json", include={"spotting"})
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

    def columns(self, mixed: bool) -> dict[str, str]:
        keys = {"test recall": "recall", "FA/kw/h": "fa_per_kw_hour", "FOM": "fom", "TWV": "twv"}
        test = {header: f"{self.scores['test'][key]:.1f}" for header, key in keys.items()}
        return {"dev recall": f"{self.scores['dev']['recall']:.1f}"} | test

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
        return FALSE_ALARMS

    @classmethod
    def read(cls, label: str, folder: Path, result: Result, metric: str, split: str) -> Self:
        stage = StageErrors.read(label, folder, result, metric, split)
        spots = Spots.load(folder, split)
        stage.require_utterances(spots.utterances, folder / f"{split}.{SPOTS}")
        trials = spots.trials.in_order(np.argsort(spots.utterances))
        return cls(**vars(replace(stage, classes=tuple(sorted(spots.keywords)))), trials=trials)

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


class SpotterStage(TrainedStage[SpottingJob, SpotterSettings, AcousticModel]):
    settings_type = SpotterSettings
    result_type = SpottingResult
    metric = METRIC

    @property
    def table(self) -> SpottingSettings:
        """The job's [spotting] table."""
        assert self.job.spotting
        return self.job.spotting

    def set_up(self) -> None:
        self.data, times = stage_data(self.context, self.name), word_times(self.context, self.name)
        self._first = first = self._first_spotter()
        self._network, self._keywords = first.network(), list(first.keywords)
        # For each word of the two lexicons, its index among the keywords, or −1.
        self._found_as, index = (
            np.array([self._keywords.index(w) if w in self._keywords else -1 for w in words])
            for words in (first.lexicon.words, self.data.lexicon.words)
        )
        self._references = {
            split: {
                key: spans._replace(word=index[spans.word]).only(index[spans.word] >= 0)
                for key, spans in times[split].items()
            }
            for split in self.data.splits
        }
        if not any(len(each.word) for each in self._references["dev"].values()):
            raise UserError(
                "spotting.keywords: none is said in the dev set, so no threshold can be chosen; "
                "raise corpus.held_out_share"
            )

    def _first_spotter(self) -> Spotter:
        start = Recognizer.load(self.start_model)
        lexicon, model = with_garbage_word(start.grammar.lexicon), start.model
        if lexicon is not start.grammar.lexicon:
            model = with_garbage_state(cast(GmmHmm, model), *passes.feature_moments(self.pool))
        model = with_filterbanks(self.pool, self.job, self.settings, model)
        recognizer = replace(start, model=model, grammar=replace(start.grammar, lexicon=lexicon))
        keywords = spelled_keywords(self.table.keywords, lexicon, "spotting.keywords")
        return Spotter(recognizer, tuple(keywords), self.table.bonus)

    def first_checkpoint(self) -> Checkpoint[AcousticModel]:
        return Checkpoint.starting_from(self._first.recognizer.model)

    def trainer(self, model: AcousticModel) -> HmmTrainer:
        optimizer = self.settings.optimizer
        if isinstance(optimizer, ExpectationMaximisation):
            # The job counts the garbage model's Gaussians, and EM counts all.
            total = int(cast(GmmHmm, model).first_gaussian[-2]) + optimizer.gaussians
            optimizer = optimizer.model_copy(update={"gaussians": total})
        space = Space(self._first.recognizer.grammar.uniform(), model.topology)
        criterion = self.settings.criterion.criterion(self._network)
        return HmmTrainer(self.pool, criterion, optimizer, space)

    def score_dev(self, model: AcousticModel) -> DevScore:
        trials = self._trials("dev", self._find("dev", model))
        tuned = {
            "threshold": spotting.threshold_for_rate(trials, self.table.false_alarms),
            "twv_threshold": spotting.threshold_for_value(trials, self.table.twv_beta),
        }
        metrics = spotting.spotting_metrics(trials, tuned["threshold"])
        return DevScore(100 - metrics[METRIC], metrics, tuned)

    def save_best(self, state: Checkpoint[AcousticModel]) -> None:
        best = replace(self._first.recognizer, model=state.best)
        threshold = state.tuned["threshold"]
        replace(self._first, recognizer=best, threshold=threshold).save(self.model_folder)

    def score_best(self, state: Checkpoint[AcousticModel]) -> Json:
        by_split = {split: self._write(split, state) for split in self.data.splits}
        return stored_scores(by_split, self.table.twv_beta)

    def pooled_scores(self, folds: Folds) -> Json:
        folds.join_files(names.HYPOTHESES)
        by_split = {s: pooled([Spots.load(fold, s) for fold in folds.folders]) for s in SPLITS}
        by_split["test"].save(self.folder, "test")
        return stored_scores(by_split, self.table.twv_beta)

    def _write(self, split: str, state: Checkpoint[AcousticModel]) -> Spots:
        found, threshold = self._find(split, state.best), state.tuned["threshold"]
        accepted = {key: own.spans.only(own.log_ratios > threshold) for key, own in found.items()}
        hypotheses, references = (
            {key: [self._keywords[word] for word in spans.word] for key, spans in each.items()}
            for each in (accepted, self._references[split])
        )
        write_trn(self.folder / f"{split}.{names.HYPOTHESES}", hypotheses)
        write_references(self.data, split, self.folder, references)
        trials = self._trials(split, found)
        margins = trials._replace(score=trials.score - threshold)
        for_twv = trials.score > state.tuned["twv_threshold"]
        spots = Spots(list(found), self._keywords, margins, for_twv)
        spots.save(self.folder, split)
        return spots

    def _find(self, split: str, model: AcousticModel) -> dict[str, Candidates]:
        network, index = self._network, self._found_as

        def find(each: UtterancePass) -> Candidates:
            own = network.find(each.scorer.score(each.features, network.states).scores)
            return own._replace(spans=own.spans._replace(word=index[own.spans.word]))

        found = passes.each_utterance(self.pool, split, model, find)
        return {key: found[key] for key in self._references[split]}

    def _trials(self, split: str, found: dict[str, Candidates]) -> spotting.Trials:
        frames = {each.id: each.entry.frames for each in self.data.sets[split]}
        shift = self._first.recognizer.clock().shift
        parts = []
        for key, (spans, _, log_ratios) in found.items():
            reference, utterance = self._references[split][key], np.zeros(len(log_ratios), np.int64)
            hits, seconds = match(spans, log_ratios, reference), np.array([frames[key] * shift])
            counts = np.bincount(reference.word, minlength=len(self._keywords))[None]
            parts.append(spotting.Trials(utterance, spans.word, log_ratios, hits, counts, seconds))
        return spotting.joined(parts)


TASK = Task(SpottingJob, (SpotterStage,), SpottingErrors)
