"""Criteria that maximise the expected accuracy of a lattice's paths. They differ in the measure."""

from abc import abstractmethod
from collections.abc import Callable, Hashable

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import OfTotals, Renewable
from dist_train.criteria.competition import Competition, LatticeKey, on_lattice
from dist_train.graphs.expected_gain import Gains
from dist_train.graphs.lattice import Lattice, LatticeSettings
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Summed
from dist_train.models.scores import Scores


class ExpectedAccuracy(Renewable, OfTotals[Competition[Lattice]]):
    lattice: LatticeKey = LatticeSettings()

    @abstractmethod
    def gains(self, competition: Competition[Lattice]) -> Gains: ...

    @property
    def search_key(self) -> Hashable:
        return self.acoustic_scale, "lattice", self.lattice

    @property
    def only_searches(self) -> bool:
        return True

    def prepare(
        self, space: SearchSpace, words: Ints, score: Callable[[], Scores]
    ) -> Competition[Lattice]:
        return on_lattice(space, words, score, self.lattice)

    def sums(self, supervision: Competition[Lattice]) -> list[Summed]:
        gains = self.gains(supervision)
        return [Summed(supervision.numerator), Summed(supervision.denominator, gains=gains)]

    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        return float(sums[1]), np.array([0.0, 1.0])
