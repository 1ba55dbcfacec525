"""Detection-based recognition: word detectors, steps that prune them, and their combination."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar, NamedTuple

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
from dist_train.tasks.word_detectors.pruning import LOSSES, AnyPruning, Share
from dist_train.tasks.word_detectors.rules import log_odds

VERSION, SETTINGS_FILE, RULES_FILE = 1, "word_detectors.json", "rules.npz"


class WordDetectorSettings(DetectorSettings):
    losses: tuple[Share, ...] = Field(
        LOSSES,
        min_length=1,
        description="Likelihood ratios to try as thresholds, as shares of dev's hits to lose.",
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

    def graph(self, standing: Standing, averaged: bool) -> tuple[Graph, WordSpans]:
        """Return the graph of the surviving hypotheses, and their spans."""
        proposed, kept = standing.proposed, standing.survives
        spans, weights = proposed.spans.only(kept), proposed.likelihoods[kept]
        weights = weights / (spans.end - spans.start if averaged else 1)
        weights += standing.support[kept] - self.word_penalty
        silence = np.maximum(proposed.silence, -self.gap_cost)
        graph = combination.combination_graph(spans, weights, silence, int(self.overlap), averaged)
        return graph, spans


class PruningStep(NamedTuple):
    pruning: AnyPruning
    rules: list[storage.Arrays]  # for each word of the lexicon
    verdict: Verdict

    def odds(self, words: Ints, measures: Floats) -> Floats:
        odds = np.empty(len(words))
        for word in np.unique(words):
            odds[words == word] = log_odds(self.rules[word], measures[words == word])
        return odds


@dataclass(frozen=True)
class DetectionBased:
    has_times: ClassVar[bool] = True

    recognizer: Recognizer
    settings: WordDetectorSettings
    cohorts: dict[str, list[str]]
    threshold: float  # on the likelihood ratio
    joining: Joining
    steps: tuple[PruningStep, ...] = ()

    def judge(self) -> Callable[[UtterancePass], Standing]:
        detectors = Detectors(self.recognizer, self.cohorts, self.settings)
        measurers = [step.pruning.measurer(self.recognizer) for step in self.steps]

        def judged(utterance: UtterancePass) -> Standing:
            standing = Standing.verified(detectors.propose(utterance.scores), self.threshold)
            spans = standing.proposed.spans
            for step, measure in zip(self.steps, measurers, strict=True):
                odds = step.odds(spans.word, measure(utterance, spans))
                standing = standing.after(odds, step.verdict)
            return standing

        return judged

    def best(self, standing: Standing) -> WordSpans:
        graph, spans = self.joining.graph(standing, self.settings.averaged)
        return spans.only(combination.best_hypotheses(graph))

    def k_best(self, standing: Standing, k: int) -> list[tuple[list[str], float]]:
        """The k best sentences and their scores. Those that differ only in fillers count once."""
        lexicon = self.recognizer.grammar.lexicon
        graph, spans = self.joining.graph(standing, self.settings.averaged)
        is_filler = np.isin(spans.word, [lexicon.word_ids[word] for word in lexicon.fillers])
        found = combination.best_sentences(graph, np.where(is_filler, NONE, spans.word), k)
        return [([lexicon.words[word] for word in words], score) for words, score in found]

    def transcribe(self, utterances: Sequence[Utterance], problems: Problems) -> Transcribed:
        recognizer, judge, by_id = self.recognizer, self.judge(), {u.id: u for u in utterances}
        clock, scorer = recognizer.clock(), recognizer.model.scorer()
        extractor = Extractor(recognizer.frontend)

        def result(key: str, features: Features) -> DecodingResult:
            def spectra() -> Features:
                return extractor.spectra_rows([by_id[key]], problems)[0].features

            judged = judge(UtterancePass(key, features, scorer, spectra))
            words = clock.spoken(clock.timed(self.best(judged)))
            labels = [word.label for word in words]
            return DecodingResult(lambda: labels, partial(self.k_best, judged), lambda: words)

        return ((key, result(key, x)) for key, x in recognizer.features(utterances, problems))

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
        }
        rules = {
            f"{index}.{word}": rule
            for index, step in enumerate(self.steps)
            for word, rule in enumerate(step.rules)
        }
        with storage.replacing(folder) as scratch:
            self.recognizer.save(scratch)
            storage.write_json(scratch / SETTINGS_FILE, VERSION, own)
            storage.write_arrays(scratch / RULES_FILE, VERSION, {}, storage.joined(rules))

    @classmethod
    def load(cls, folder: Path) -> "DetectionBased":
        recognizer = Recognizer.load(folder)
        own = storage.read_json(folder / SETTINGS_FILE, VERSION)
        _, arrays = storage.read_arrays(folder / RULES_FILE, VERSION)
        kinds = TypeAdapter[AnyPruning](Annotated[AnyPruning, Field(discriminator="name")])
        words, steps = range(len(recognizer.grammar.lexicon.words)), []
        with storage.reading(folder):
            settings, cohorts = WordDetectorSettings(**own["settings"]), own["cohorts"]
            threshold, joining = float(own["threshold"]), Joining(**own["joining"])
            for index, each in enumerate(own["steps"]):
                pruning = kinds.validate_python(each["pruning"])
                rules = [storage.group(arrays, f"{index}.{word}") for word in words]
                steps.append(PruningStep(pruning, rules, Verdict(**each["verdict"])))
        return cls(recognizer, settings, cohorts, threshold, joining, tuple(steps))
