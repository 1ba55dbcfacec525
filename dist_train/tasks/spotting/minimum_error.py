"""Minimum-error training of a keyword spotter.

Komori and Rainton, "Minimum error classification training for HMM-based keyword spotting".
"""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field, InstanceOf

from dist_train.common.arrays import Ints
from dist_train.common.word_spans import WordSpans
from dist_train.criteria.base import Criterion, Outcome, Renewable
from dist_train.criteria.losses import SmoothedLoss
from dist_train.graphs.keywords import KeywordNetwork
from dist_train.graphs.phone_string import word_spans
from dist_train.graphs.space import SearchSpace
from dist_train.models.scores import Posteriors, Scores
from dist_train.models.topology import state_phones
from dist_train.scoring.matching import may_match
from dist_train.tasks.spotting.base import SpotterKeys, aligned


class KeywordTokens(NamedTuple):
    keywords: WordSpans  # in the aligned reference
    false_alarms: WordSpans  # as the search proposed them
    wanted: Ints  # the states to score
    frozen: Ints  # the states that are not trained


class MinimumErrorKeys(SpotterKeys, Renewable):
    name: Literal["minimum_error"] = "minimum_error"
    trains: Literal["all", "keywords", "garbage"] = Field(
        "all", description="Every model, the keywords' phones alone, or the garbage model alone."
    )
    slope: float = Field(0.05, gt=0, description="α: the higher, the sharper the step.")
    midpoint: float = Field(0.0, description="β: below 0, a narrow win counts as an error.")
    miss_cost: float = Field(1.0, ge=0, description="The cost of a missed keyword.")
    false_alarm_cost: float = Field(1.0, ge=0, description="The cost of a false alarm.")
    regenerate_every: int = Field(
        1, ge=0, description="Iterations between searches for false alarms; 0 searches once."
    )

    def criterion(self, network: KeywordNetwork) -> "MinimumError":
        return MinimumError(**dict(self), network=network)


class MinimumError(MinimumErrorKeys, Criterion[KeywordTokens]):
    per_utterance: ClassVar[bool] = True

    network: InstanceOf[KeywordNetwork]

    def prepare(
        self, space: SearchSpace, words: Ints, score: Callable[[], Scores]
    ) -> KeywordTokens:
        scores, network, topology = score(), self.network, space.topology
        reference = word_spans(aligned(space, words, scores), topology.silence)
        found = network.search(scores)
        phones = state_phones(topology)
        garbage, silence = phones == phones[-1], phones == topology.silence
        frozen = {"all": [], "keywords": garbage | silence, "garbage": ~garbage}[self.trains]
        return KeywordTokens(
            reference.only(np.isin(reference.word, network.keywords)),
            found.only(may_match(found, reference).sum(axis=1) == 0),
            network.states,
            np.flatnonzero(frozen),
        )

    def evaluate(self, supervision: KeywordTokens, scores: Scores) -> Outcome:
        """Equations 5 to 7: d is a false alarm's log-likelihood ratio, or minus a keyword's."""
        sigmoid = SmoothedLoss(slope=self.slope, offset=-self.slope * self.midpoint)
        total, (frames, visits) = 0.0, Posteriors.zeros(scores)
        for tokens, sign, cost in (
            (supervision.keywords, -1, self.miss_cost),
            (supervision.false_alarms, 1, self.false_alarm_cost),
        ):
            for word, start, end in tokens.rows():
                inside = Scores(scores.frames[start:end], scores.visits)
                own, competitor = self.network.contest(word, inside)
                loss, slope = sigmoid.losses(sign * np.array(own.log_total - competitor.log_total))
                weight = -cost * sign * slope.item()
                gradient = own.posteriors.minus(competitor.posteriors).scaled(weight)
                total -= cost * loss.item()
                frames[start:end] += gradient.frames
                visits += gradient.visits
        frames[:, supervision.frozen] = visits[supervision.frozen] = 0
        return Outcome(total, Posteriors(frames, visits))
