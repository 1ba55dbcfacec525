"""Detection-based recognition: the stages that detect words, prune them, and rescore sentences."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import Field, model_validator

from dist_train.common import names
from dist_train.common.arrays import Floats, Ints
from dist_train.common.progress import Watch, watch_nothing
from dist_train.common.storage import Json, read_json
from dist_train.config.recognizer import HmmJob, HmmStageSettings, network_of, recognizers
from dist_train.config.stage import StageSettings
from dist_train.corpus.reading import Corpus
from dist_train.corpus.transcripts import write_trn
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.results.result import Result
from dist_train.scoring.matching import match
from dist_train.scoring.word_errors import total_errors
from dist_train.stages.base import Stage, Task
from dist_train.stages.evaluation import Transcripts, write_references
from dist_train.stages.references import stage_data, word_times
from dist_train.stages.word_detectors.evidence import (
    Judged,
    Judgement,
    Part,
    StepLearner,
    tuning_parts,
)
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.word_detectors.attributes import attribute_classes
from dist_train.tasks.word_detectors.detectors import choose_cohorts
from dist_train.tasks.word_detectors.pruning import AnyPruning, AttributePruning, SignalPruning
from dist_train.tasks.word_detectors.rescoring import (
    RescoringSettings,
    Sentences,
    SentenceScorer,
    tune_rescoring,
)
from dist_train.tasks.word_detectors.system import (
    KEEP_ALL,
    DetectionBased,
    Joining,
    Standing,
    Verdict,
    WordDetectorSettings,
)
from dist_train.tasks.word_detectors.tuning import TuningSet

KEYS = ("word_detectors", "prune", "rescore")
FOLLOWERS = (
    ".start: a stage with prune or rescore, and no other, starts from one with word_detectors "
    "or prune"
)
FIRST_LOSSES = (0.0, 0.0025, 0.005, 0.01, 0.02, 0.04, 0.08)  # the first release's default


class WordStageSettings(HmmStageSettings):
    """A stage with `word_detectors`, `prune` or `rescore`. Its only other key is `start`."""

    noun: ClassVar[str] = "word detectors"

    criterion: MaximumLikelihood
    word_detectors: WordDetectorSettings | None = Field(
        None, description="A table: recognize by a detector for each word, with the start's model."
    )
    prune: AnyPruning | None = Field(
        None, discriminator="name", description="A step that prunes the start's word detectors."
    )
    rescore: RescoringSettings | None = Field(
        None, description="A table: rescore the best sentences of the start's word detectors."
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
        if self.prune:
            return "word_detectors", self.prune.name
        return "word_detectors", "rescored" if self.rescore else "unpruned"

    @property
    def reads_spectra(self) -> bool:
        return isinstance(self.prune, SignalPruning)

    def check_lineage(self, earlier: Sequence[StageSettings]) -> None:
        super().check_lineage(earlier)
        if not self.word_detectors and not isinstance(earlier[-1], WordStageSettings):
            raise ValueError(FOLLOWERS)
        if any(each.units for each in recognizers(earlier)):
            raise ValueError(".start: word detectors cannot follow units")
        if network_of(earlier):
            raise ValueError(".start: word detectors need Gaussians, not a network")

    def check_follower(self, follower: StageSettings) -> None:
        if self.rescore:
            raise ValueError(".start: no stage can follow one with rescore")
        if not isinstance(follower, WordStageSettings) or follower.word_detectors:
            raise ValueError(FOLLOWERS)


class WordDetectorJob(HmmJob):
    def further_inputs(self, corpus: Corpus) -> dict[str, Json]:
        inputs = super().further_inputs(corpus)
        for name, stage in self.stages.items():
            if isinstance(stage, WordStageSettings):
                if isinstance(stage.prune, AttributePruning):  # its phones may have no classes
                    attribute_classes(stage.prune.attribute, corpus.lexicon)
                inputs[name] |= _losses_as_recorded(stage)
        return inputs


def _losses_as_recorded(stage: WordStageSettings) -> Json:
    """Record `losses` so that a stage which the first release finished does not look changed.

    Its default then stands for today's, so the same list is marked where a job asks for it.
    """
    key, table = ("prune", stage.prune) if stage.prune else ("word_detectors", stage.word_detectors)
    if table and not table.losses:
        return {f"{key}.losses": list(FIRST_LOSSES)}
    return {f"{key}.losses_given": True} if table and table.losses == FIRST_LOSSES else {}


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
        self.times, self.tuning = word_times(self.context, self.name), tuning_parts(self.data)
        started, settings = time.perf_counter(), self.settings
        if settings.word_detectors:
            system, judged = self._detect(settings.word_detectors)
        else:
            system = DetectionBased.load(self.start_model)
            judged = self.context.once((Judgement, settings.start), self._learner(system).judged)
        if settings.prune:
            system, judged = self._prune(system, settings.prune, judged)
        self.context.shared[Judgement, self.name] = judged  # the next step need not search again
        if settings.rescore:
            system, hypotheses = self._rescore(system, settings.rescore, judged)
        else:
            hypotheses = {s: self._transcribe(system, judged[Part(s)]) for s in self.data.splits}
        system.save(self.model_folder)
        scores = {s: self._write(s, own, judged[Part(s)]) for s, own in hypotheses.items()}
        tuned, seconds = _tuned(system), time.perf_counter() - started
        return self.finish(self._stored(scores) | {"tuned": tuned, "seconds": seconds})

    def _learner(self, system: DetectionBased) -> StepLearner:
        return StepLearner(self.pool, self.data, system, self.times)

    def _detect(self, settings: WordDetectorSettings) -> tuple[DetectionBased, Judged]:
        recognizer = Recognizer.load(self.start_model)
        candidates = settings.word_penalties, settings.gap_costs, settings.overlaps
        joining = Joining(*(sorted(each)[len(each) // 2] for each in candidates))
        cohorts = choose_cohorts(recognizer, settings.cohorts)
        system = DetectionBased(recognizer, settings, cohorts, KEEP_ALL.threshold, joining)
        judged = self._learner(system).judged()
        tuning = self._tuning_set(judged)
        proposed = tuning.standing.proposed
        verdict, joining = tuning.tune(
            system,
            lambda verdict: Standing.verified(proposed, verdict.threshold),
            self._thresholds(judged, settings.losses, lambda each: each.proposed.log_ratios),
            weights=[0.0],
        )
        for standings in (each.standings for each in judged.values()):
            for key, own in standings.items():
                standings[key] = Standing.verified(own.proposed, verdict.threshold)
        return replace(system, threshold=verdict.threshold, joining=joining), judged

    def _prune(
        self, system: DetectionBased, pruning: AnyPruning, before: Judged
    ) -> tuple[DetectionBased, Judged]:
        """Learn one more step, and tune its say and any threshold."""
        evidence = self._learner(system).evidence(pruning, before)
        odds = [evidence[part].odds[key] for part in self.tuning for key in before[part].standings]
        tuning, thresholds = self._tuning_set(before), []
        if pruning.losses:
            kept = {part: evidence[part].applied(before[part], KEEP_ALL) for part in self.tuning}
            thresholds = self._thresholds(kept, pruning.losses, lambda each: each.evidence)
        apply = partial(tuning.standing.after, np.concatenate(odds))
        verdict, joining = tuning.tune(system, apply, thresholds, pruning.weights)
        after = {part: evidence[part].applied(own, verdict) for part, own in before.items()}
        return replace(system, steps=after[Part("dev")].steps, joining=joining), after

    def _rescore(
        self, system: DetectionBased, settings: RescoringSettings, judged: Judged
    ) -> tuple[DetectionBased, dict[str, Transcripts]]:
        """Tune the rescoring of the K best sentences, and return each set's winners."""
        best: dict[Part, dict[str, Sentences]] = {}
        measures: dict[Part, dict[str, Floats]] = {}
        for part in dict.fromkeys([*self.tuning, *map(Part, self.data.splits)]):
            steps, standings = judged[part]
            best[part] = {key: system.k_best(own, settings.k) for key, own in standings.items()}
            aligner = replace(system, steps=steps).aligner
            measure = SentenceScorer(aligner, system.recognizer.grammar).measure
            learner = self._learner(system)
            measures[part] = learner.each_utterance(part.split, aligner, measure, best[part])

        keys, tuning = [(p, key) for p in self.tuning for key in best[p]], self._tuning_set(judged)
        ids = self.data.lexicon.word_ids
        errors = [
            tuning.sentence_errors(index, tuple(ids[word] for word in words))
            for index, (part, key) in enumerate(keys)
            for words, _ in best[part][key]
        ]
        rescoring = tune_rescoring(settings, [measures[p][k] for p, k in keys], np.array(errors))
        return replace(system, rescoring=rescoring), {
            split: {
                key: self.data.scored(rescoring.ranked(own, measures[Part(split)][key])[0][0])
                for key, own in best[Part(split)].items()
            }
            for split in self.data.splits
        }

    def _tuning_set(self, judged: Judged) -> TuningSet:
        references = {split: self.data.references(split) for split in ("dev", "train")}
        standings = [(p.split, *each) for p in self.tuning for each in judged[p].standings.items()]
        return TuningSet(
            [standing for _, _, standing in standings],
            [references[split][key] for split, key, _ in standings],
            self._scored,
        )

    def _thresholds(
        self, judged: Judged, losses: Sequence[float], value: Callable[[Standing], Floats]
    ) -> list[float]:
        """The thresholds on a value that lose these shares of the tuning speakers' hits."""
        hits = [
            each
            for part in (self.tuning if losses else ())
            for key, standing in judged[part].standings.items()
            if key in self.times[part.split]
            for each in value(standing)[self._hits(part.split, key, standing)]
        ]
        return np.quantile(hits, losses, method="lower").tolist() if hits else []

    def _hits(self, split: str, key: str, standing: Standing) -> Ints:
        """The indices of the hypotheses that survive pruning and match a word of the reference."""
        proposed, kept = standing.proposed, np.flatnonzero(standing.survives)
        reference = self.times[split][key]
        return kept[match(proposed.spans.only(kept), proposed.log_ratios[kept], reference)]

    def _scored(self, words: Sequence[int]) -> list[str]:
        return self.data.scored(self.data.lexicon.words[word] for word in words)

    def _transcribe(self, system: DetectionBased, judgement: Judgement) -> Transcripts:
        standings = judgement.standings.items()
        return {key: self._scored(system.best(own).word.tolist()) for key, own in standings}

    def _write(self, split: str, hypotheses: Transcripts, judgement: Judgement) -> dict[str, float]:
        standings, times = judgement.standings, self.times[split]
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


def _tuned(system: DetectionBased) -> Mapping[str, float]:
    """What the system's last stage chose."""
    if system.rescoring:
        return system.rescoring._asdict()
    verdict = system.steps[-1].verdict if system.steps else Verdict(system.threshold)
    return verdict._asdict() | system.joining._asdict()


TASK = Task(WordDetectorJob, (WordDetectorStage,))
