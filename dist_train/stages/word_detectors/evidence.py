"""Learning the steps that prune word detectors, and judging each set's hypotheses by them.

A training speaker can stand in for dev: each step is then learned once more, without that speaker.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.cluster.shard import COPIES, TRAINING_SPLITS
from dist_train.common.arrays import Floats, offsets
from dist_train.common.word_spans import WordSpans
from dist_train.corpus.held_out import shuffled
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.decoding.space import Space
from dist_train.models.acoustic import UtterancePass
from dist_train.optimizers.ebw import ExtendedBaumWelch
from dist_train.scoring.matching import match
from dist_train.tasks.recognition.recognizer import Recognizer
from dist_train.tasks.word_detectors.detectors import Detectors
from dist_train.tasks.word_detectors.pruning import AnyPruning, AnyRules, WordModelPruning
from dist_train.tasks.word_detectors.system import (
    DetectionBased,
    ModelStep,
    RuleStep,
    Standing,
    Step,
    Verdict,
)
from dist_train.tasks.word_detectors.word_models import WordVerifier, whole_word_recognizer
from dist_train.training import passes
from dist_train.training.checkpoint import Checkpoint
from dist_train.training.dataset import Dataset
from dist_train.training.hmm_trainer import HmmTrainer

Given = TypeVar("Given")

TUNING_SPEAKERS = 5  # with fewer, what is tuned suits those voices alone
ALIGNING = MaximumLikelihood(acoustic_scale=0.3, beam=40)


class Part(NamedTuple):
    """A set, or one training speaker, who is judged by steps that were learned without them."""

    split: str
    speaker: str | None = None


class Judgement(NamedTuple):
    """A part's hypotheses, after some steps."""

    steps: tuple[Step, ...]
    standings: dict[str, Standing]  # by utterance id


class Evidence(NamedTuple):
    """One more step, and the log odds that it gives to a part's hypotheses."""

    step: Step
    odds: dict[str, Floats]  # by utterance id

    def applied(self, before: Judgement, verdict: Verdict) -> Judgement:
        after = {key: own.after(self.odds[key], verdict) for key, own in before.standings.items()}
        return Judgement((*before.steps, self.step._replace(verdict=verdict)), after)


Judged: TypeAlias = dict[Part, Judgement]


def tuning_parts(data: Dataset) -> list[Part]:
    """Dev, and as many training speakers as it lacks, unless there is only one to learn from."""
    dev, train = ({each.speaker for each in data.sets[split]} for split in ("dev", "train"))
    others = shuffled(train - dev, "tuning") if len(train) > 1 else []
    lacking = max(TUNING_SPEAKERS - len(dev), 0)
    return [Part("dev"), *(Part("train", speaker) for speaker in others[:lacking])]


@dataclass(frozen=True)
class StepLearner:
    pool: Pool
    data: Dataset
    system: DetectionBased
    times: Mapping[str, Mapping[str, WordSpans]]  # of the reference's words, by split and id

    def judged(self) -> Judged:
        """Run the detectors on every part, and then the steps that the system has so far."""
        system, threshold, judged = self.system, self.system.threshold, {}
        detectors = Detectors(system.recognizer, system.cohorts, system.settings)

        def detect(utterance: UtterancePass) -> Standing:
            return Standing.verified(detectors.propose(utterance.scores), threshold)

        for split in self.data.sets:
            found = passes.each_utterance(self.pool, split, system.recognizer.model, detect)
            judged[Part(split)] = Judgement((), {key: found[key] for key in sorted(found)})
        train, speakers = judged[Part("train")].standings, self._speakers("train")
        for part in tuning_parts(self.data)[1:]:
            judged[part] = Judgement(
                (), {k: train[k] for k in train if speakers[k] == part.speaker}
            )
        for step in system.steps:
            evidence = self.evidence(step.pruning, judged, step)
            judged = {part: evidence[part].applied(judged[part], step.verdict) for part in judged}
        return judged

    def evidence(
        self, pruning: AnyPruning, judged: Judged, learned: Step | None = None
    ) -> dict[Part, Evidence]:
        """Learn a step for each part, and apply it there. Whole sets take any `learned` one."""
        spans = {
            part: {key: each.proposed.spans for key, each in own.standings.items()}
            for part, own in judged.items()
        }
        learn: Callable[[str | None], Step]
        if isinstance(pruning, WordModelPruning):
            learn, measures = partial(self._learn_models, pruning), {}
        else:
            recognizer = self.system.recognizer
            measure = pruning.measurer(recognizer)
            measures = {
                split: self.each_utterance(split, recognizer, measure, spans[Part(split)])
                for split in self.data.sets
            }
            learn = self._rule_learner(pruning, judged, measures)
        steps: dict[str | None, Step] = {None: learned or learn(None)}
        steps |= {part.speaker: learn(part.speaker) for part in judged if part.speaker is not None}

        def odds(part: Part, step: Step) -> dict[str, Floats]:
            if isinstance(step, RuleStep):
                return _rule_odds(step, spans[part], measures[part.split])
            verifier = WordVerifier(step.models, self.data.lexicon)
            return self.each_utterance(part.split, step.models, verifier.log_odds, spans[part])

        return {p: Evidence(steps[p.speaker], odds(p, steps[p.speaker])) for p in judged}

    def each_utterance(
        self,
        split: str,
        recognizer: Recognizer,
        measure: Callable[[UtterancePass, Given], Floats],
        given: Mapping[str, Given],
    ) -> dict[str, Floats]:
        """Measure what is given for some utterances of a set, which this recognizer scores."""
        work = partial(_measured, measure, given)
        return passes.each_utterance(self.pool, split, recognizer.model, work, given)

    def _speakers(self, split: str) -> dict[str, str]:
        """Each utterance's speaker. A copy at another speed has that of its original."""
        return {
            each.id: each.speaker.partition("-")[2] if split == COPIES else each.speaker
            for each in self.data.sets[split]
        }

    def _rule_learner(
        self, pruning: AnyRules, judged: Judged, measures: Mapping[str, Mapping[str, Floats]]
    ) -> Callable[[str | None], RuleStep]:
        """Return what learns each word's rule from its training hypotheses, but for a speaker's."""
        examples = []
        for split in TRAINING_SPLITS:
            speakers, standings = self._speakers(split), judged[Part(split)].standings
            for key, times in self.times[split].items():
                spans, _, log_ratios, _ = standings[key].proposed
                hits, who = match(spans, log_ratios, times), np.full(len(spans.word), speakers[key])
                examples.append((spans.word, measures[split][key], hits, who))
        words, rows, hits, who = map(np.concatenate, zip(*examples, strict=True))

        def learn(without: str | None) -> RuleStep:
            others = who != without
            chosen = (others & (words == word) for word in range(len(self.data.lexicon.words)))
            return RuleStep(pruning, [pruning.learn(rows[own], hits[own]) for own in chosen])

        return learn

    def _learn_models(self, pruning: WordModelPruning, without: str | None) -> ModelStep:
        """Untie the words' states, and adapt them to the training speech but for a speaker's."""
        spoken = {word for each in self.data.sets["train"] for word in each.words}
        models = whole_word_recognizer(self.system.recognizer, spoken.union(self.system.cohorts))
        speakers = (each for split in TRAINING_SPLITS for each in self._speakers(split).items())
        trainer = HmmTrainer(
            self.pool,
            ALIGNING,
            ExtendedBaumWelch(tau=pruning.tau),  # with no denominator, its update is MAP's
            Space(models.grammar, models.model.topology),
            only=frozenset(key for key, speaker in speakers if speaker != without),
        )
        state, updates = Checkpoint.starting_from(models.model), pruning.iterations
        list(islice(trainer.iterate(state, updates), updates))  # the last model is not measured
        return ModelStep(pruning, replace(models, model=state.model))


def _measured(
    measure: Callable[[UtterancePass, Given], Floats],
    given: Mapping[str, Given],
    utterance: UtterancePass,
) -> Floats:
    return measure(utterance, given[utterance.id])


def _rule_odds(
    step: RuleStep, spans: Mapping[str, WordSpans], measures: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Apply each word's rule once, to all the utterances' hypotheses."""
    if not spans:
        return {}
    words = [own.word for own in spans.values()]
    odds = step.odds(np.concatenate(words), np.concatenate([measures[key] for key in spans]))
    return dict(zip(spans, np.split(odds, offsets(list(map(len, words)))[1:-1]), strict=True))
