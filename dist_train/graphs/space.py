"""What a criterion may ask about the sentences that compete with a transcript."""

from collections.abc import Callable
from typing import Protocol

from dist_train.common.arrays import Ints
from dist_train.graphs.graph import Graph
from dist_train.graphs.lattice import Lattice, LatticeSettings
from dist_train.graphs.phone_string import PhoneString
from dist_train.models.scores import Scores
from dist_train.models.topology import Topology


class SearchSpace(Protocol):
    """Every sentence of a grammar. `score` is called only if a search must be made."""

    topology: Topology

    def whole(self) -> Graph:
        """Every sentence in one graph, which suits small grammars only."""

    def numerator(self, words: Ints) -> Graph:
        """Exactly the paths that spell `words`, with their weights."""

    def denominator(
        self, words: Ints, score: Callable[[], Scores], settings: LatticeSettings
    ) -> tuple[Lattice, PhoneString]:
        """A lattice of the best paths, the transcript's among them; and its forced alignment."""

    def best_sentences(self, score: Callable[[], Scores], count: int, beam: float) -> list[Ints]:
        """The words of the best sentences, best first."""
