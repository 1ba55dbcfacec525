"""Maximum likelihood for a spotter's garbage model, on every phone of the training speech."""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import Criterion, Outcome
from dist_train.graphs.keywords import KeywordNetwork
from dist_train.graphs.space import SearchSpace
from dist_train.models.scores import Posteriors, Scores
from dist_train.tasks.spotting.base import SpotterKeys, aligned


class Speech(NamedTuple):
    frames: Floats  # one where there is no silence
    phones: int  # each is a visit
    wanted: Ints  # the garbage state


class GarbageLikelihood(SpotterKeys, Criterion[Speech]):
    discriminative: ClassVar[bool] = False

    name: Literal["ml_garbage"] = "ml_garbage"

    def criterion(self, network: KeywordNetwork) -> Self:
        return self

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> Speech:
        string = aligned(space, words, score())
        spoken = string.contexts.phone != space.topology.silence
        frames = np.repeat(spoken, np.diff(string.boundaries)).astype(np.float64)
        return Speech(frames, int(spoken.sum()), space.topology.states[-1:])

    def evaluate(self, supervision: Speech, scores: Scores) -> Outcome:
        counts = Posteriors.zeros(scores)
        counts.frames[:, -1], counts.visits[-1] = supervision.frames, supervision.phones
        total = supervision.frames @ scores.frames[:, -1] + supervision.phones * scores.visits[-1]
        return Outcome(float(total), counts)
