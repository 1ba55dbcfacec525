"""Maximum likelihood for a spotter's garbage model, on every phone of the training speech."""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from dist_train.common.arrays import Ints
from dist_train.criteria.base import Criterion, Outcome
from dist_train.graphs.space import SearchSpace
from dist_train.models.scores import Cells, Posteriors, Scores
from dist_train.tasks.spotting.base import SpotterKeys, aligned
from dist_train.tasks.spotting.search import Search


class Speech(NamedTuple):
    phones: int  # each is a visit
    wanted: Cells  # the garbage state, wherever there is no silence


class GarbageLikelihood(SpotterKeys, Criterion[Speech]):
    discriminative: ClassVar[bool] = False

    name: Literal["ml_garbage"] = "ml_garbage"

    @property
    def only_searches(self) -> bool:
        return True

    def criterion(self, search: Search) -> Self:
        return self

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> Speech:
        string = aligned(space, words, score())
        spoken = string.contexts.phone != space.topology.silence
        times = np.flatnonzero(np.repeat(spoken, np.diff(string.boundaries)))
        cells = Cells(space.topology.states[-1:], np.array([0, len(times)]), times, compact=True)
        return Speech(int(spoken.sum()), cells)

    def evaluate(self, supervision: Speech, scores: Scores) -> Outcome[Posteriors]:
        counts, times = Posteriors.zeros(scores), supervision.wanted.times
        counts.frames[times, -1], counts.visits[-1] = 1, supervision.phones
        total = scores.frames[times, -1].sum() + supervision.phones * scores.visits[-1]
        return Outcome(float(total), counts)
