"""Criteria that maximise the expected accuracy of a lattice's paths. They differ in the measure."""

from abc import abstractmethod
from collections.abc import Callable

from dist_train.common.arrays import Ints
from dist_train.criteria.base import Discriminative, Outcome
from dist_train.criteria.competition import Competition, LatticeKey, on_lattice, path_sum
from dist_train.graphs.expected_gain import Gains, expected_gain
from dist_train.graphs.graph import Graph
from dist_train.graphs.lattice import Lattice
from dist_train.graphs.lattice_search import LatticeSettings
from dist_train.models.scores import Scores


class ExpectedAccuracy(Discriminative[Competition[Lattice]]):
    lattice: LatticeKey = LatticeSettings()

    @abstractmethod
    def gains(self, competition: Competition[Lattice]) -> Gains: ...

    def prepare(
        self, graph: Graph, words: Ints, score: Callable[[], Scores]
    ) -> Competition[Lattice]:
        return on_lattice(graph, words, score(), self.lattice)

    def evaluate(self, supervision: Competition[Lattice], scores: Scores) -> Outcome:
        mean, gradient = expected_gain(supervision.everything, scores, self.gains(supervision))
        return Outcome(mean, gradient, path_sum(supervision.reference, scores).posteriors)
