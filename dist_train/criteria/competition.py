"""The transcript's paths among all paths: what the sequence criteria are computed on."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from pydantic import Field

from dist_train.common.arrays import Ints
from dist_train.criteria.base import Criterion
from dist_train.graphs.forward_backward import PathSum, forward_backward
from dist_train.graphs.graph import Graph, used_states
from dist_train.graphs.lattice import (
    Lattice,
    lattice_forward_backward,
    make_lattice,
    restrict_lattice,
)
from dist_train.graphs.lattice_search import LatticeSettings, search_spans
from dist_train.graphs.restrict import restrict
from dist_train.graphs.segments import used_cells
from dist_train.graphs.trellis import WIDEST_PROBABILITY_BEAM
from dist_train.models.emissions import Cells
from dist_train.models.scores import Scores


class Competition(NamedTuple):
    reference: Graph | Lattice  # exactly the paths of `everything` that spell the transcript
    everything: Graph | Lattice
    wanted: Cells | Ints


def path_sum(paths: Graph | Lattice, scores: Scores) -> PathSum:
    if isinstance(paths, Lattice):
        return lattice_forward_backward(paths, scores)
    return forward_backward(paths, scores, WIDEST_PROBABILITY_BEAM)  # drops paths e^300 behind


class SequenceCriterion(Criterion[Competition]):
    acoustic_scale: float = Field(0.1, gt=0, description="Factor on the acoustic log scores.")
    denominator: Literal["lattice", "exact"] = Field(
        "lattice", description="Compete against a lattice, or against the whole graph."
    )
    lattice: LatticeSettings = LatticeSettings()
    regenerate_every: int = Field(
        0, ge=0, description="Iterations between new lattices; 0 makes them once."
    )

    def prepares_at(self, iteration: int) -> bool:
        return iteration % self.regenerate_every == 0 if self.regenerate_every else iteration == 0

    def prepare(self, graph: Graph, words: Ints, score: Callable[[], Scores]) -> Competition:
        reference, origin = restrict(graph, words)
        if self.denominator == "exact":
            return Competition(reference, graph, used_states(graph))
        scores = score()
        aligned = search_spans(reference, scores, self.lattice)  # the free search may lose it
        lattice = make_lattice(
            graph,
            search_spans(graph, scores, self.lattice),
            aligned._replace(arc=origin[aligned.arc]),
        )
        cells = used_cells(lattice.segments, graph.topology)
        return Competition(restrict_lattice(lattice, words), lattice, cells)
