"""Criteria that are a function of a few sums over paths. A device makes such sums in batches."""

from abc import abstractmethod

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.criteria.base import Criterion, Kept, Outcome
from dist_train.graphs.summed import Summed
from dist_train.models.scores import Scores


class OfPathSums(Criterion[Kept]):
    @property
    def only_sums(self) -> bool:
        """Whether `evaluate` does no more than it does here."""
        return True

    @abstractmethod
    def sums(self, supervision: Kept) -> list[Summed]:
        """The first is over the transcript's paths."""

    @abstractmethod
    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        """The objective, and its derivative by each sum."""

    def evaluate(self, supervision: Kept, scores: Scores) -> Outcome:
        values, parts = zip(*(s.evaluate(scores) for s in self.sums(supervision)), strict=True)
        objective, slopes = self.of_sums(np.array(values))
        gradient = parts[0] if slopes[0] == 1 else parts[0].scaled(slopes[0])
        for part, slope in zip(parts[1:], slopes[1:], strict=True):
            gradient = gradient.minus(part if slope == -1 else part.scaled(-slope))
        return Outcome(objective, gradient, parts[0])
