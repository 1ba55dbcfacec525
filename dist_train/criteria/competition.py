"""The transcript's paths among all paths: what the sequence criteria are computed on."""

from collections.abc import Callable, Hashable
from typing import Annotated, Generic, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints, ranges
from dist_train.criteria.base import OfTotals, Renewable
from dist_train.graphs.graph import Graph, used_states
from dist_train.graphs.lattice import Lattice, LatticeSettings, restrict_lattice
from dist_train.graphs.phone_string import PhoneString, best_string
from dist_train.graphs.segments import Segments
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Summed
from dist_train.models.scores import Cells, Scores
from dist_train.models.topology import Topology

LatticeKey = Annotated[LatticeSettings, Field(description="A table: how lattices are made.")]
Paths = TypeVar("Paths", bound=Graph | Lattice, covariant=True)


class Competition(NamedTuple, Generic[Paths]):
    numerator: Paths  # exactly the paths of `denominator` that spell the transcript
    denominator: Paths
    wanted: Cells | Ints
    reference: PhoneString  # the transcript's best path when the competition was made
    topology: Topology

    def overlaps(self, segments: Segments) -> tuple[Ints, Ints, Ints]:
        """Each timed phone and reference phone that share frames: their indices, and how many."""
        (_, start, end), edges = segments, self.reference.boundaries
        low, high = np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, end)
        own, true = np.repeat(np.arange(len(start)), high - low), ranges(low, high)
        frames = np.minimum(end[own], edges[true + 1]) - np.maximum(start[own], edges[true])
        return own, true, frames

    def right_frames(self, segments: Segments) -> Floats:
        """Count, for each timed phone, the frames in which it is the reference phone."""
        own, true, frames = self.overlaps(segments)
        same = self.topology.phone[segments.hmm[own]] == self.reference.contexts.phone[true]
        return np.bincount(own, frames * same, len(segments.hmm)).astype(np.float64)


AnyCompetition: TypeAlias = Competition[Graph | Lattice]


def on_lattice(
    space: SearchSpace, words: Ints, score: Callable[[], Scores], settings: LatticeSettings
) -> Competition[Lattice]:
    lattice, reference = space.denominator(words, score, settings)
    cells = lattice.cells()
    return Competition(restrict_lattice(lattice, words), lattice, cells, reference, space.topology)


class SequenceCriterion(Renewable, OfTotals[AnyCompetition]):
    """A criterion that is a function of two log sums over paths: numerator and denominator.

    A subclass has a `name`, a pydantic field for each of its job keys, and the method `of_sums`.
    """

    denominator: Literal["lattice", "exact"] = Field(
        "lattice", description="Compete against a lattice, or against the whole graph."
    )
    lattice: LatticeKey = LatticeSettings()

    @property
    def search_key(self) -> Hashable:
        return self.acoustic_scale, self.denominator, self.lattice

    @property
    def keeps_whole_graph(self) -> bool:
        return self.denominator == "exact"

    @property
    def only_searches(self) -> bool:
        return self.denominator == "lattice"

    def sums(self, supervision: AnyCompetition) -> list[Summed]:
        return [Summed(supervision.numerator), Summed(supervision.denominator)]

    def prepare(
        self, space: SearchSpace, words: Ints, score: Callable[[], Scores]
    ) -> AnyCompetition:
        if self.denominator == "lattice":
            return on_lattice(space, words, score, self.lattice)
        numerator, graph = space.numerator(words), space.whole()
        reference = best_string(numerator, score(), self.lattice.search_beam)
        return Competition(numerator, graph, used_states(graph), reference, space.topology)
