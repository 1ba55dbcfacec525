"""The stages of detection-based recognition: the detectors, and each step that prunes them."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.cluster.shard import TRAINING_ROLES
from dist_train.common.arrays import Floats, Ints
from dist_train.common.storage import Json, read_json
from dist_train.common.word_spans import WordSpans
from dist_train.corpus.transcripts import write_trn
from dist_train.experiments import names
from dist_train.experiments.dataset import Dataset
from dist_train.experiments.evaluation import Transcripts, write_references
from dist_train.experiments.job import Stage
from dist_train.experiments.timed_references import Said
from dist_train.scoring.matching import match
from dist_train.scoring.word_errors import total_errors
from dist_train.tasks.detection_based import (
    DetectionBased,
    Joining,
    Standing,
    Step,
    Verdict,
    WordDetectorSettings,
)
from dist_train.tasks.pruning import AnyPruning, Heard, Measure
from dist_train.tasks.recognition import best_candidate
from dist_train.tasks.recognizer import Recognizer
from dist_train.tasks.word_detectors import choose_cohorts
from dist_train.training.hearing import each_heard

Standings: TypeAlias = dict[str, Standing]  # by utterance id
Judged: TypeAlias = dict[str, Standings]  # by role
Apply: TypeAlias = Callable[[str, Verdict], Standings]  # to the set of a role
KEEP_ALL = Verdict(float(np.finfo(np.float32).min))
SWEEPS = 2  # over the settings, each tuned alone


@dataclass(frozen=True)
class WordDetectorStage:
    stage: Stage
    data: Dataset
    pool: Pool
    folder: Path
    said: dict[str, Said]  # by role

    def run(self, known: Judged | None) -> tuple[Json, Judged]:
        """`known` is what the start's run returned, if that was in this process."""
        started, start = time.perf_counter(), self.folder.parent / str(self.stage.start)
        if self.stage.word_detectors:
            recognizer = Recognizer.load(start / names.MODEL_FOLDER)
            system, verdict, apply = self._detect(recognizer, self.stage.word_detectors)
        else:
            assert self.stage.prune
            system = DetectionBased.load(start / names.MODEL_FOLDER)
            before = known or self._judged(system)
            system, verdict, apply = self._prune(system, self.stage.prune, before)
        judged = {role: apply(role, verdict) for role in self.data.sets}
        system.save(self.folder / names.MODEL_FOLDER)
        scores = {role: self._write(role, system, judged[role]) for role in self.data.roles}
        entry = self._entry(read_json(start / names.RESULT_FILE, names.RESULT_VERSION), scores)
        tuned = verdict._asdict() | system.joining._asdict()
        return entry | {"tuned": tuned, "seconds": time.perf_counter() - started}, judged

    def _detect(
        self, recognizer: Recognizer, settings: WordDetectorSettings
    ) -> tuple[DetectionBased, Verdict, Apply]:
        candidates = settings.word_penalties, settings.gap_costs, settings.overlaps
        joining = Joining(*(sorted(each)[len(each) // 2] for each in candidates))
        cohorts = choose_cohorts(recognizer, settings.cohorts)
        system = DetectionBased(recognizer, settings, cohorts, KEEP_ALL.threshold, joining)
        judged = self._judged(system)

        def apply(role: str, verdict: Verdict) -> Standings:
            own = judged[role].items()
            return {key: Standing.verified(s.proposed, verdict.threshold) for key, s in own}

        leads = {key: s._replace(evidence=s.proposed.leads) for key, s in judged["dev"].items()}
        thresholds = self._thresholds(leads, settings.losses)
        verdict, joining = self._tune(system, apply, thresholds, [0.0])
        return replace(system, threshold=verdict.threshold, joining=joining), verdict, apply

    def _prune(
        self, system: DetectionBased, pruning: AnyPruning, judged: Judged
    ) -> tuple[DetectionBased, Verdict, Apply]:
        """Each word's rule is learned from all that its detector proposed in training."""
        measure, model = pruning.measurer(system.recognizer), system.recognizer.model
        spans = {
            role: {k: s.proposed.spans for k, s in own.items()} for role, own in judged.items()
        }
        measures = {
            role: each_heard(self.pool, role, model, partial(_measured, measure, own))
            for role, own in spans.items()
        }
        known = [(role, key) for role in TRAINING_ROLES for key in self.said[role]]
        rows = np.concatenate([measures[role][key] for role, key in known])
        words = np.concatenate([spans[role][key].word for role, key in known])
        hits = np.concatenate(
            [match(spans[r][k], judged[r][k].proposed.leads, self.said[r][k]) for r, k in known]
        )
        every_word = range(len(self.data.lexicon.words))
        rules = [pruning.learn(rows[words == word], hits[words == word]) for word in every_word]
        step = Step(pruning, rules, KEEP_ALL)
        odds = {
            role: {key: step.odds(each.word, measures[role][key]) for key, each in own.items()}
            for role, own in spans.items()
        }

        def apply(role: str, verdict: Verdict) -> Standings:
            return {key: s.after(odds[role][key], verdict) for key, s in judged[role].items()}

        thresholds = self._thresholds(apply("dev", KEEP_ALL), pruning.losses)
        verdict, joining = self._tune(system, apply, thresholds, pruning.weights)
        steps = (*system.steps, step._replace(verdict=verdict))
        return replace(system, steps=steps, joining=joining), verdict, apply

    def _judged(self, system: DetectionBased) -> Judged:
        judge, model = system.judge(), system.recognizer.model
        found = {r: each_heard(self.pool, r, model, lambda _, h: judge(h)) for r in self.data.sets}
        return {role: {key: own[key] for key in sorted(own)} for role, own in found.items()}

    def _thresholds(self, dev: Standings, losses: Sequence[float]) -> list[float]:
        """Those that lose these shares of the hits."""
        hits = [x for k in self.said["dev"] for x in dev[k].evidence[self._hits("dev", k, dev[k])]]
        return np.quantile(hits or [KEEP_ALL.threshold], losses, method="lower").tolist()

    def _tune(
        self,
        system: DetectionBased,
        apply: Apply,
        thresholds: Sequence[float],
        weights: Sequence[float],
    ) -> tuple[Verdict, Joining]:
        settings, references = system.settings, self.data.references("dev")

        @cache
        def errors(values: tuple[float, ...]) -> float:
            tried = replace(system, joining=Joining(*values[2:]))
            heard = self._transcribe(tried, apply("dev", Verdict(*values[:2])))
            return total_errors(references, heard).errors

        joinings = settings.word_penalties, settings.gap_costs, settings.overlaps
        candidates = [sorted(set(each)) for each in (thresholds, weights, *joinings)]
        values = _descend(errors, (min(thresholds), min(weights), *system.joining), candidates)
        return Verdict(*values[:2]), Joining(*values[2:])

    def _hits(self, role: str, key: str, standing: Standing) -> Ints:
        """Their numbers, among all hypotheses. Only survivors can be hits."""
        proposed, kept = standing.proposed, np.flatnonzero(standing.survives)
        return kept[match(proposed.spans.only(kept), proposed.leads[kept], self.said[role][key])]

    def _transcribe(self, system: DetectionBased, standings: Standings) -> Transcripts:
        words = self.data.lexicon.words
        return {
            key: self.data.scored(words[word] for word in system.best(own).word)
            for key, own in standings.items()
        }

    def _write(self, role: str, system: DetectionBased, standings: Standings) -> dict[str, float]:
        heard, said = self._transcribe(system, standings), self.said[role]
        write_trn(self.folder / f"{role}.{names.HYPOTHESES}", heard)
        write_references(self.data, role, self.folder)
        hits = sum(len(self._hits(role, key, standings[key])) for key in said)
        return total_errors(self.data.references(role), heard).metrics(self.data.metric) | {
            "false_alarms": sum(int(standings[key].survives.sum()) for key in said) - hits,
            "misses": sum(len(each.word) for each in said.values()) - hits,
        }

    def _entry(self, start: Json, scores: Json) -> Json:
        """The acoustic model is the start's, and so is its objective."""
        metric, (criterion, optimizer) = self.data.metric, self.stage.method
        return {
            **{key: start[key] for key in ("gaussians", "states")},
            **{"criterion": criterion, "optimizer": optimizer, "start": self.stage.start},
            **{"metric": metric, "best_iteration": 0, "skipped": 0},
            "objective": [start["objective"][start["best_iteration"]]],
            "curves": {f"dev_{metric}": [scores["dev"][metric]]},
            **scores,
        }


def _measured(measure: Measure, spans: Mapping[str, WordSpans], key: str, heard: Heard) -> Floats:
    return measure(heard, spans[key])


def _descend(
    errors: Callable[[tuple[float, ...]], float],
    values: tuple[float, ...],
    candidates: Sequence[Sequence[float]],
) -> tuple[float, ...]:
    """Tune one value at a time. The first is the threshold: it comes last, and ties go upward."""
    for index in [*range(1, len(values)), 0] * SWEEPS:
        tried = [(*values[:index], each, *values[index + 1 :]) for each in candidates[index]]
        counts = list(map(errors, tried))
        values = tried[best_candidate(counts)] if index else min(reversed(tried), key=errors)
    return values
