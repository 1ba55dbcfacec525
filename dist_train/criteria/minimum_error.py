"""Minimum-error training of a keyword spotter.

Komori and Rainton, "Minimum error classification training for HMM-based keyword spotting".
"""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Ints
from dist_train.common.word_spans import WordSpans
from dist_train.criteria.base import Outcome
from dist_train.criteria.losses import SmoothedLoss
from dist_train.criteria.spotting import SpottingCriterion, aligned
from dist_train.graphs.phone_string import word_spans
from dist_train.graphs.space import SearchSpace
from dist_train.models.scores import Posteriors, Scores
from dist_train.models.topology import state_phones
from dist_train.scoring.matching import may_match


class Tokens(NamedTuple):
    keywords: WordSpans  # as they were said
    false_alarms: WordSpans  # as the search proposed them
    wanted: Ints  # states
    frozen: Ints  # states


class MinimumError(SpottingCriterion[Tokens]):
    per_utterance: ClassVar[bool] = True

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

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> Tokens:
        scores, network, topology = score(), self._network, space.topology
        said = word_spans(aligned(space, words, scores), topology.silence)
        found = network.search(scores)
        phones = state_phones(topology)
        garbage, silence = phones == phones[-1], phones == topology.silence
        frozen = {"all": [], "keywords": garbage | silence, "garbage": ~garbage}[self.trains]
        return Tokens(
            said.only(np.isin(said.word, network.keywords)),
            found.only(may_match(found, said).sum(axis=1) == 0),
            network.states,
            np.flatnonzero(frozen),
        )

    def evaluate(self, supervision: Tokens, scores: Scores) -> Outcome:
        """Equations 5 to 7: d is minus the lead of a keyword that was said, and else its lead."""
        sigmoid = SmoothedLoss(slope=self.slope, offset=-self.slope * self.midpoint)
        total, frames, visits = 0.0, np.zeros(scores.frames.shape), np.zeros(len(scores.visits))
        for tokens, sign, cost in (
            (supervision.keywords, -1, self.miss_cost),
            (supervision.false_alarms, 1, self.false_alarm_cost),
        ):
            for word, start, end in tokens.rows():
                inside = Scores(scores.frames[start:end], scores.visits)
                own, rival = self._network.contest(word, inside)
                loss, slope = sigmoid.losses(sign * np.array(own.log_total - rival.log_total))
                gradient = own.posteriors.minus(rival.posteriors).scaled(
                    -cost * sign * slope.item()
                )
                total -= cost * loss.item()
                frames[start:end] += gradient.frames
                visits += gradient.visits
        frames[:, supervision.frozen] = visits[supervision.frozen] = 0
        return Outcome(total, Posteriors(frames, visits))
