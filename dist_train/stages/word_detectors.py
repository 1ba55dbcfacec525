"""Detection-based recognition: the stage of word detectors, and each stage that prunes them."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import ClassVar, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from dist_train.cluster.shard import TRAINING_SPLITS
from dist_train.common import names
from dist_train.common.arrays import Floats, Ints
from dist_train.common.progress import Watch, watch_nothing
from dist_train.common.storage import Json, read_json
from dist_train.common.word_spans import WordSpans
from dist_train.config.recognizer import HmmJob, HmmStageSettings, recognizers
from dist_train.config.stage import StageSettings
from dist_train.corpus.reading import Corpus
from dist_train.corpus.transcripts import write_trn
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.models.acoustic import UtterancePass
from dist_train.results.result import Result
from dist_train.scoring.matching import match
from dist_train.scoring.word_errors import total_errors
from dist_train.stages.base import Stage, Task
from dist_train.stages.evaluation import Transcripts, write_references
from dist_train.stages.references import stage_data, word_times
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.recognition.settings import best_candidate
from dist_train.tasks.word_detectors.detectors import choose_cohorts
from dist_train.tasks.word_detectors.manner import manner_classes
from dist_train.tasks.word_detectors.pruning import (
    AnyPruning,
    AttributePruning,
    Evidence,
    SignalPruning,
)
from dist_train.tasks.word_detectors.system import (
    DetectionBased,
    Joining,
    PruningStep,
    Standing,
    Verdict,
    WordDetectorSettings,
)
from dist_train.training import passes

Standings: TypeAlias = dict[str, Standing]  # by utterance id
Judged: TypeAlias = dict[str, Standings]  # by split
Apply: TypeAlias = Callable[[str, Verdict], Standings]  # to one split
Values: TypeAlias = tuple[float, ...]  # of the settings that are tuned together
KEEP_ALL = Verdict(float(np.finfo(np.float32).min))
KEYS = ("word_detectors", "prune")
ONLY_PRUNE = (
    ".start: a stage with prune, and no other, starts from one with word_detectors or prune"
)
SWEEPS = 2  # over the settings, each tuned alone


class WordStageSettings(HmmStageSettings):
    """A stage with `word_detectors` or `prune`. It trains no HMMs, and takes only `start`."""

    noun: ClassVar[str] = "word detectors"

    criterion: MaximumLikelihood
    word_detectors: WordDetectorSettings | None = Field(
        None, description="A table: recognize by a detector for each word, with the start's model."
    )
    prune: AnyPruning | None = Field(
        None, discriminator="name", description="A step that prunes the start's word detectors."
    )

    @classmethod
    def claims(cls, table: Json) -> bool:
        return any(key in table for key in KEYS)

    @classmethod
    def refusal(cls, keys: Sequence[str], table: Json) -> str:
        own = next(key for key in KEYS if key in table)
        unused = " and ".join(sorted(table.keys() - {"start", own}))
        return f"a stage with {own} has no use for {unused}"

    @model_validator(mode="before")
    @classmethod
    def _train_nothing(cls, table: Json) -> Json:
        own = next(key for key in KEYS if key in table)
        if others := sorted(table.keys() & cls.model_fields.keys() - {"start", own}):
            raise ValueError(cls.refusal(others, table))
        if "start" not in table:
            raise ValueError(f"{own} needs start = the name of an earlier stage")
        return table | {"criterion": "ml", "iterations": 0}

    @property
    def method(self) -> tuple[str, str]:
        return "word_detectors", self.prune.name if self.prune else "unpruned"

    @property
    def reads_spectra(self) -> bool:
        return isinstance(self.prune, SignalPruning)

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        super().check_lineage(earlier)
        if self.prune and not isinstance(earlier[-1], WordStageSettings):
            raise ValueError(ONLY_PRUNE)
        if any(each.units for each in recognizers(earlier)):
            raise ValueError(".start: word detectors cannot follow units")

    def check_follower(self, follower: StageSettings) -> None:
        if not (isinstance(follower, WordStageSettings) and follower.prune):
            raise ValueError(ONLY_PRUNE)


class WordDetectorJob(HmmJob):
    def further_inputs(self, corpus: Corpus) -> dict[str, Json]:
        for stage in self.stages.values():
            if isinstance(stage, WordStageSettings) and isinstance(stage.prune, AttributePruning):
                manner_classes(corpus.lexicon)  # refuses phones whose manner is unknown
        return super().further_inputs(corpus)


class WordDetectorResult(Result):
    details_title: ClassVar[str] = (
        "On the test set: the detectors' errors, and then those of the sentences."
    )

    @classmethod
    def claims(cls, stored: Json) -> bool:
        return stored.get("criterion") == "word_detectors"

    def details(self) -> dict[str, str]:
        counts = ("false_alarms", "misses", "substitutions", "deletions", "insertions")
        return {key.replace("_", " "): str(self.scores["test"][key]) for key in counts}


class WordDetectorStage(Stage[WordDetectorJob, WordStageSettings]):
    settings_type = WordStageSettings
    result_type = WordDetectorResult

    def run(self, watch: Watch = watch_nothing) -> Result:
        self.show(0, "detecting")
        self.data = stage_data(self.context, self.name)
        self.references = word_times(self.context, self.name)
        started, settings = time.perf_counter(), self.settings
        if settings.word_detectors:
            recognizer = Recognizer.load(self.start_model)
            system, verdict, apply = self._detect(recognizer, settings.word_detectors)
        else:
            assert settings.prune
            system = DetectionBased.load(self.start_model)
            before = self.context.once((Standing, settings.start), lambda: self._judged(system))
            system, verdict, apply = self._prune(system, settings.prune, before)
        judged = {split: apply(split, verdict) for split in self.data.sets}
        self.context.shared[Standing, self.name] = judged  # the next step need not search again
        system.save(self.model_folder)
        scores = {split: self._write(split, system, judged[split]) for split in self.data.splits}
        tuned, seconds = verdict._asdict() | system.joining._asdict(), time.perf_counter() - started
        return self.finish(self._stored(scores) | {"tuned": tuned, "seconds": seconds})

    def _detect(
        self, recognizer: Recognizer, settings: WordDetectorSettings
    ) -> tuple[DetectionBased, Verdict, Apply]:
        candidates = settings.word_penalties, settings.gap_costs, settings.overlaps
        joining = Joining(*(sorted(each)[len(each) // 2] for each in candidates))
        cohorts = choose_cohorts(recognizer, settings.cohorts)
        system = DetectionBased(recognizer, settings, cohorts, KEEP_ALL.threshold, joining)
        judged = self._judged(system)

        def apply(split: str, verdict: Verdict) -> Standings:
            own = judged[split].items()
            return {key: Standing.verified(s.proposed, verdict.threshold) for key, s in own}

        dev = {key: s._replace(evidence=s.proposed.log_ratios) for key, s in judged["dev"].items()}
        thresholds = self._thresholds(dev, settings.losses)
        verdict, joining = self._tune(system, apply, thresholds, (0.0,))
        return replace(system, threshold=verdict.threshold, joining=joining), verdict, apply

    def _prune(
        self, system: DetectionBased, pruning: AnyPruning, judged: Judged
    ) -> tuple[DetectionBased, Verdict, Apply]:
        """Add a pruning step, with a rule for each word learned from its training hypotheses."""
        measure, model = pruning.measurer(system.recognizer), system.recognizer.model
        spans = {s: {k: v.proposed.spans for k, v in own.items()} for s, own in judged.items()}
        measures = {
            split: passes.each_utterance(self.pool, split, model, partial(_measured, measure, own))
            for split, own in spans.items()
        }
        known = [(split, key) for split in TRAINING_SPLITS for key in self.references[split]]
        rows = np.concatenate([measures[split][key] for split, key in known])
        words = np.concatenate([spans[split][key].word for split, key in known])
        proposed = [(judged[s][key].proposed, self.references[s][key]) for s, key in known]
        hits = np.concatenate([match(own.spans, own.log_ratios, times) for own, times in proposed])
        every_word = range(len(self.data.lexicon.words))
        rules = [pruning.learn(rows[words == word], hits[words == word]) for word in every_word]
        step = PruningStep(pruning, rules, KEEP_ALL)
        odds = {
            split: {key: step.odds(each.word, measures[split][key]) for key, each in own.items()}
            for split, own in spans.items()
        }

        def apply(split: str, verdict: Verdict) -> Standings:
            return {key: s.after(odds[split][key], verdict) for key, s in judged[split].items()}

        thresholds = self._thresholds(apply("dev", KEEP_ALL), pruning.losses)
        verdict, joining = self._tune(system, apply, thresholds, pruning.weights)
        steps = (*system.steps, step._replace(verdict=verdict))
        return replace(system, steps=steps, joining=joining), verdict, apply

    def _judged(self, system: DetectionBased) -> Judged:
        judge, model = system.judge(), system.recognizer.model
        found = {s: passes.each_utterance(self.pool, s, model, judge) for s in self.data.sets}
        return {split: {key: own[key] for key in sorted(own)} for split, own in found.items()}

    def _thresholds(self, dev: Standings, losses: Sequence[float]) -> list[float]:
        """The thresholds on the evidence that lose these shares of dev's hits."""
        keys = self.references["dev"]
        hits = [x for key in keys for x in dev[key].evidence[self._hits("dev", key, dev[key])]]
        return np.quantile(hits or [KEEP_ALL.threshold], losses, method="lower").tolist()

    def _tune(
        self, system: DetectionBased, apply: Apply, thresholds: list[float], weights: Values
    ) -> tuple[Verdict, Joining]:
        settings, references = system.settings, self.data.references("dev")

        @cache
        def errors(values: Values) -> float:
            tried = replace(system, joining=Joining(*values[2:]))
            hypotheses = self._transcribe(tried, apply("dev", Verdict(*values[:2])))
            return total_errors(references, hypotheses).errors

        joinings = settings.word_penalties, settings.gap_costs, settings.overlaps
        candidates = [sorted(set(each)) for each in (thresholds, weights, *joinings)]
        values = _descend(errors, (min(thresholds), min(weights), *system.joining), candidates)
        return Verdict(*values[:2]), Joining(*values[2:])

    def _hits(self, split: str, key: str, standing: Standing) -> Ints:
        """The indices of the hypotheses that survive pruning and match a word of the reference."""
        proposed, kept = standing.proposed, np.flatnonzero(standing.survives)
        reference = self.references[split][key]
        return kept[match(proposed.spans.only(kept), proposed.log_ratios[kept], reference)]

    def _transcribe(self, system: DetectionBased, standings: Standings) -> Transcripts:
        words = self.data.lexicon.words
        return {
            key: self.data.scored(words[word] for word in system.best(own).word)
            for key, own in standings.items()
        }

    def _write(self, split: str, system: DetectionBased, standings: Standings) -> dict[str, float]:
        hypotheses, times = self._transcribe(system, standings), self.references[split]
        write_trn(self.folder / f"{split}.{names.HYPOTHESES}", hypotheses)
        write_references(self.data, split, self.folder)
        hits = sum(len(self._hits(split, key, standings[key])) for key in times)
        return total_errors(self.data.references(split), hypotheses).metrics(self.data.metric) | {
            "false_alarms": sum(int(standings[key].survives.sum()) for key in times) - hits,
            "misses": sum(len(each.word) for each in times.values()) - hits,
        }

    def _stored(self, scores: Json) -> Json:
        """The keys of the result. Its acoustic model and its objective are the start's."""
        start = read_json(self.start_folder / names.RESULT_FILE, names.RESULT_VERSION)
        metric, (criterion, optimizer) = self.data.metric, self.settings.method
        return {
            **{key: start[key] for key in ("gaussians", "states")},
            **{"criterion": criterion, "optimizer": optimizer, "start": self.settings.start},
            **{"metric": metric, "best_iteration": 0, "skipped": 0},
            "objective": [start["objective"][start["best_iteration"]]],
            "curves": {f"dev_{metric}": [scores["dev"][metric]]},
            **scores,
        }


def _measured(measure: Evidence, spans: Mapping[str, WordSpans], each: UtterancePass) -> Floats:
    return measure(each, spans[each.id])


def _descend(
    errors: Callable[[Values], float], values: Values, candidates: Sequence[Sequence[float]]
) -> Values:
    """Tune one value at a time. The first is the threshold: it comes last, and ties go upward."""
    for index in [*range(1, len(values)), 0] * SWEEPS:
        tried = [(*values[:index], each, *values[index + 1 :]) for each in candidates[index]]
        counts = list(map(errors, tried))
        values = tried[best_candidate(counts)] if index else min(reversed(tried), key=errors)
    return values


TASK = Task(WordDetectorJob, (WordDetectorStage,))
