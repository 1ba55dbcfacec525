"""Criteria that maximise the expected accuracy of a lattice's paths. They differ in the measure."""

from abc import abstractmethod
from collections.abc import Callable, Hashable

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import Discriminative
from dist_train.criteria.competition import Competition, LatticeKey, on_lattice
from dist_train.criteria.path_sums import OfPathSums
from dist_train.graphs.expected_gain import Gains
from dist_train.graphs.graph import Graph
from dist_train.graphs.lattice import Lattice
from dist_train.graphs.lattice_search import LatticeSettings
from dist_train.graphs.summed import Summed
from dist_train.models.scores import Scores


class ExpectedAccuracy(Discriminative[Competition[Lattice]], OfPathSums[Competition[Lattice]]):
    lattice: LatticeKey = LatticeSettings()

    @abstractmethod
    def gains(self, competition: Competition[Lattice]) -> Gains: ...

    @property
    def search_key(self) -> Hashable:
        return self.acoustic_scale, "lattice", self.lattice

    def prepare(
        self, graph: Graph, words: Ints, score: Callable[[], Scores]
    ) -> Competition[Lattice]:
        return on_lattice(graph, words, score(), self.lattice)

    def sums(self, supervision: Competition[Lattice]) -> list[Summed]:
        gains = self.gains(supervision)
        return [Summed(supervision.reference), Summed(supervision.everything, gains=gains)]

    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        return float(sums[1]), np.array([0.0, 1.0])
