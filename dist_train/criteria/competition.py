"""The transcript's paths among all paths: what the sequence criteria are computed on."""

from collections.abc import Callable, Hashable
from typing import Annotated, Generic, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import Discriminative
from dist_train.criteria.path_sums import OfPathSums
from dist_train.graphs.graph import Graph, used_states
from dist_train.graphs.lattice import (
    Lattice,
    LatticeSettings,
    restrict_lattice,
)
from dist_train.graphs.phone_string import PhoneString, phone_string
from dist_train.graphs.segments import Segments, used_cells
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Summed
from dist_train.graphs.viterbi import best_path
from dist_train.models.emissions import Cells
from dist_train.models.scores import Scores
from dist_train.models.topology import Topology, state_phones

LatticeKey = Annotated[LatticeSettings, Field(description="A table: how lattices are made.")]
Paths = TypeVar("Paths", bound=Graph | Lattice, covariant=True)


class Competition(NamedTuple, Generic[Paths]):
    reference: Paths  # exactly the paths of `everything` that spell the transcript
    everything: Paths
    wanted: Cells | Ints
    truth: PhoneString  # the transcript's best path when the competition was made
    topology: Topology

    def right_phones(self) -> Floats:
        """[frames, states]: one where the state belongs to the true phone."""
        phones = state_phones(self.topology)
        return (phones[self.truth.states, None] == phones).astype(float)

    def right_frames(self, segments: Segments) -> Floats:
        """For each timed phone, the frames in which it is the true phone."""
        true_phones = np.repeat(self.truth.contexts.phone, np.diff(self.truth.boundaries))
        # In the order of these keys, the frames of one true phone follow each other.
        keys = np.sort(true_phones * len(true_phones) + np.arange(len(true_phones)))
        base = self.topology.phone[segments.hmm] * len(true_phones)
        start, end = (np.searchsorted(keys, base + time) for time in segments[1:])
        return (end - start).astype(np.float64)


AnyCompetition: TypeAlias = Competition[Graph | Lattice]


def on_lattice(
    space: SearchSpace, words: Ints, score: Callable[[], Scores], settings: LatticeSettings
) -> Competition[Lattice]:
    lattice, truth = space.denominator(words, score, settings)
    cells = used_cells(lattice.segments, space.topology)
    return Competition(restrict_lattice(lattice, words), lattice, cells, truth, space.topology)


class SequenceCriterion(Discriminative[AnyCompetition], OfPathSums[AnyCompetition]):
    """A function of two sums: over the transcript's paths, and over all."""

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

    def sums(self, supervision: AnyCompetition) -> list[Summed]:
        return [Summed(supervision.reference), Summed(supervision.everything)]

    def prepare(
        self, space: SearchSpace, words: Ints, score: Callable[[], Scores]
    ) -> AnyCompetition:
        if self.denominator == "lattice":
            return on_lattice(space, words, score, self.lattice)
        reference, graph = space.numerator(words), space.whole()
        truth = phone_string(reference, best_path(reference, score(), self.lattice.search_beam))
        return Competition(reference, graph, used_states(graph), truth, space.topology)
