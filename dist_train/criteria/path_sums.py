"""Criteria that are a function of a few sums over paths. A device makes such sums in batches."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.criteria.base import Criterion, Kept, Outcome
from dist_train.graphs.summed import Summed
from dist_train.models.scores import Posteriors, Scores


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

        def combined(factors: Iterable[float]) -> Posteriors:
            total = Posteriors.zeros(scores)
            for derivative, factor in zip(parts, factors, strict=False):
                if factor:
                    derivative(total, factor)
            return total

        return Outcome(objective, combined(slopes), lambda: combined([1.0]))
