"""Detection-based recognition: word detectors, steps that prune them, and their combination."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from pathlib import Path
from typing import Annotated, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, NonNegativeInt, PositiveFloat, TypeAdapter

from dist_train.common import storage
from dist_train.common.arrays import Features, Floats, Ints
from dist_train.common.errors import Problems
from dist_train.common.word_spans import WordSpans
from dist_train.corpus.utterance import Utterance
from dist_train.decoding.results import DecodingResult, Transcribed
from dist_train.frontend.extraction import Extractor
from dist_train.graphs.graph import NONE, Graph
from dist_train.models.acoustic import UtterancePass
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.word_detectors import combination
from dist_train.tasks.word_detectors.detectors import Detectors, DetectorSettings, Hypotheses
from dist_train.tasks.word_detectors.pruning import AnyPruning, AnyRules, Share, WordModelPruning
from dist_train.tasks.word_detectors.rescoring import Rescoring, Sentences, SentenceScorer
from dist_train.tasks.word_detectors.rules import log_odds
from dist_train.tasks.word_detectors.word_models import WordVerifier

VERSION, RULES_VERSION = 2, 1
SETTINGS_FILE, RULES_FILE, MODELS_FOLDER = "word_detectors.json", "rules.npz", "word_models"

Judge: TypeAlias = Callable[[UtterancePass, WordSpans], Floats]  # each hypothesis's log odds


class WordDetectorSettings(DetectorSettings):
    losses: tuple[Share, ...] = Field(
        (), description="Likelihood ratios to try as thresholds, as shares of the hits to lose."
    )
    averaged: bool = Field(
        False, description="Weigh an arc by its mean score per frame, as the paper does."
    )
    word_penalties: tuple[float, ...] = Field(
        (-20.0, -10.0, 0.0, 10.0, 20.0, 30.0, 45.0, 70.0), min_length=1, description="Candidates."
    )
    gap_costs: tuple[PositiveFloat, ...] = Field(
        (5.0, 6.0, 8.0, 12.0, 20.0, 40.0),
        min_length=1,
        description="Candidates for the most that a frame between words costs.",
    )
    overlaps: tuple[NonNegativeInt, ...] = Field(
        (2, 8, 15, 25), min_length=1, description="Candidates for the frames that words may share."
    )


class Verdict(NamedTuple):
    """What a step does with its evidence."""

    threshold: float
    weight: float = 0.0


KEEP_ALL = Verdict(float(np.finfo(np.float32).min))


class Standing(NamedTuple):
    """An utterance's hypotheses after some steps."""

    proposed: Hypotheses
    evidence: Floats  # what a threshold is put on
    support: Floats  # added to a hypothesis's weight; −∞ once it is pruned

    @classmethod
    def verified(cls, proposed: Hypotheses, threshold: float) -> "Standing":
        support = np.where(proposed.log_ratios < threshold, -np.inf, 0)
        return cls(proposed, np.zeros(len(support)), support)

    @property
    def survives(self) -> NDArray[np.bool_]:
        return self.support > -np.inf

    def after(self, odds: Floats, verdict: Verdict) -> "Standing":
        """Apply a step. Log probabilities add up, so two weak doubts prune like one strong one."""
        own = -np.logaddexp(0, -odds)
        evidence, support = self.evidence + own, self.support + verdict.weight * own
        support[evidence < verdict.threshold] = -np.inf
        return Standing(self.proposed, evidence, support)


class Joining(NamedTuple):
    """How hypotheses become a graph."""

    word_penalty: float
    gap_cost: float
    overlap: float  # frames

    def graph(
        self, standing: Standing, averaged: bool, cuts: Ints = combination.NO_CUTS
    ) -> tuple[Graph, WordSpans]:
        """Return the graph of the surviving hypotheses, and their spans."""
        proposed, kept = standing.proposed, standing.survives
        spans, weights = proposed.spans.only(kept), proposed.likelihoods[kept]
        weights = weights / (spans.end - spans.start if averaged else 1)
        weights += standing.support[kept] - self.word_penalty
        silence, overlap = np.maximum(proposed.silence, -self.gap_cost), int(self.overlap)
        graph = combination.combination_graph(spans, weights, silence, overlap, averaged, cuts)
        return graph, spans


class RuleStep(NamedTuple):
    pruning: AnyRules
    rules: list[storage.Arrays]  # for each word of the lexicon
    verdict: Verdict = KEEP_ALL

    def odds(self, words: Ints, measures: Floats) -> Floats:
        odds = np.empty(len(words))
        for word in np.unique(words):
            odds[words == word] = log_odds(self.rules[word], measures[words == word])
        return odds

    def judge(self, recognizer: Recognizer) -> Judge:
        measure = self.pruning.measurer(recognizer)
        return lambda utterance, spans: self.odds(spans.word, measure(utterance, spans))


class ModelStep(NamedTuple):
    pruning: WordModelPruning
    models: Recognizer  # of whole words
    verdict: Verdict = KEEP_ALL

    def judge(self, recognizer: Recognizer) -> Judge:
        verifier = WordVerifier(self.models, recognizer.grammar.lexicon)
        scorer = self.models.model.scorer()
        return lambda utterance, spans: verifier.log_odds(replace(utterance, scorer=scorer), spans)


Step: TypeAlias = RuleStep | ModelStep


@dataclass(frozen=True)
class DetectionBased:
    has_times: ClassVar[bool] = True

    recognizer: Recognizer
    settings: WordDetectorSettings
    cohorts: dict[str, list[str]]
    threshold: float  # on the likelihood ratio
    joining: Joining
    steps: tuple[Step, ...] = ()
    rescoring: Rescoring | None = None

    @property
    def aligner(self) -> Recognizer:
        """What rescoring aligns sentences by: the last word models, or else the detectors' own."""
        models = [step.models for step in self.steps if isinstance(step, ModelStep)]
        return models[-1] if models else self.recognizer

    def judge(self) -> Callable[[UtterancePass], Standing]:
        detectors = Detectors(self.recognizer, self.cohorts, self.settings)
        judges = [step.judge(self.recognizer) for step in self.steps]

        def judged(utterance: UtterancePass) -> Standing:
            standing = Standing.verified(detectors.propose(utterance.scores), self.threshold)
            for step, judge in zip(self.steps, judges, strict=True):
                standing = standing.after(judge(utterance, standing.proposed.spans), step.verdict)
            return standing

        return judged

    def best(self, standing: Standing, sentence: Sequence[str] | None = None) -> WordSpans:
        """The hypotheses on the best path, or on the best that spells one of the `k_best`."""
        graph, spans = self.joining.graph(standing, self.settings.averaged)
        if sentence is None:
            return spans.only(combination.best_hypotheses(graph))
        words = np.array([self.recognizer.grammar.lexicon.word_ids[w] for w in sentence], np.int64)
        return spans.only(combination.hypotheses_of(graph, self._spoken(spans), words))

    def k_best(self, standing: Standing, k: int) -> Sentences:
        """The k best sentences and their scores. Those that differ only in fillers count once."""
        lexicon = self.recognizer.grammar.lexicon
        graph, spans = self.joining.graph(standing, self.settings.averaged)
        found = combination.best_sentences(graph, self._spoken(spans), k)
        return [([lexicon.words[word] for word in words], score) for words, score in found]

    def _spoken(self, spans: WordSpans) -> Ints:
        """Each hypothesis's word, or NONE for a filler."""
        lexicon, words = self.recognizer.grammar.lexicon, spans.word.copy()
        for filler in lexicon.fillers:
            words[words == lexicon.word_ids[filler]] = NONE
        return words

    def transcribe(self, utterances: Sequence[Utterance], problems: Problems) -> Transcribed:
        recognizer, judge, by_id = self.recognizer, self.judge(), {u.id: u for u in utterances}
        clock, scorer = recognizer.clock(), recognizer.model.scorer()
        extractor, rescore = Extractor(recognizer.frontend), self._rescorer()

        def result(key: str, features: Features) -> DecodingResult:
            def spectra() -> Features:
                return extractor.spectra_rows([by_id[key]], problems)[0].features

            judged = judge(utterance := UtterancePass(key, features, scorer, spectra))
            ranked = rescore(utterance, judged) if rescore else None
            words = clock.spoken(clock.timed(self.best(judged, ranked[0][0] if ranked else None)))
            return DecodingResult(
                lambda: [word.label for word in words],
                lambda count: ranked[:count] if ranked else self.k_best(judged, count),
                lambda: words,
            )

        return ((key, result(key, x)) for key, x in recognizer.features(utterances, problems))

    def _rescorer(self) -> Callable[[UtterancePass, Standing], Sentences] | None:
        if (rescoring := self.rescoring) is None:
            return None
        measure = SentenceScorer(self.aligner, self.recognizer.grammar).measure
        scorer = self.aligner.model.scorer()

        def rescore(utterance: UtterancePass, standing: Standing) -> Sentences:
            best = self.k_best(standing, rescoring.k)
            return rescoring.ranked(best, measure(replace(utterance, scorer=scorer), best))

        return rescore

    def save(self, folder: Path) -> None:
        own = {
            "settings": self.settings.model_dump(mode="json"),
            "cohorts": self.cohorts,
            "threshold": self.threshold,
            "joining": self.joining._asdict(),
            "steps": [
                {"pruning": each.pruning.model_dump(mode="json"), "verdict": each.verdict._asdict()}
                for each in self.steps
            ],
            "rescoring": self.rescoring and self.rescoring._asdict(),
        }
        rules: dict[str, storage.Arrays] = {}
        with storage.replacing(folder) as scratch:
            self.recognizer.save(scratch)
            for index, step in enumerate(self.steps):
                if isinstance(step, ModelStep):
                    step.models.save(scratch / f"{MODELS_FOLDER}_{index}")
                else:
                    rules |= {f"{index}.{word}": rule for word, rule in enumerate(step.rules)}
            storage.write_json(scratch / SETTINGS_FILE, VERSION, own)
            storage.write_arrays(scratch / RULES_FILE, RULES_VERSION, {}, storage.joined(rules))

    @classmethod
    def load(cls, folder: Path) -> "DetectionBased":
        recognizer = Recognizer.load(folder)
        own = storage.read_json(folder / SETTINGS_FILE, VERSION)
        _, arrays = storage.read_arrays(folder / RULES_FILE, RULES_VERSION)
        kinds = TypeAdapter[AnyPruning](Annotated[AnyPruning, Field(discriminator="name")])

        def step(index: int, stored: storage.Json) -> Step:
            pruning, verdict = (
                kinds.validate_python(stored["pruning"]),
                Verdict(**stored["verdict"]),
            )
            if isinstance(pruning, WordModelPruning):
                models = Recognizer.load(folder / f"{MODELS_FOLDER}_{index}")
                return ModelStep(pruning, models, verdict)
            words = range(len(recognizer.grammar.lexicon.words))
            return RuleStep(
                pruning, [storage.group(arrays, f"{index}.{w}") for w in words], verdict
            )

        with storage.reading(folder):
            return cls(
                recognizer,
                WordDetectorSettings(**own["settings"]),
                own["cohorts"],
                float(own["threshold"]),
                Joining(**own["joining"]),
                tuple(starmap(step, enumerate(own["steps"]))),
                Rescoring(**own["rescoring"]) if own.get("rescoring") else None,
            )
