"""A sum over a set of paths, as a criterion asks for it."""

from typing import NamedTuple

from dist_train.common.arrays import Floats
from dist_train.graphs.expected_gain import Gains, expected_gain
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import Graph
from dist_train.graphs.lattice import Lattice, lattice_forward_backward
from dist_train.graphs.trellis import WIDEST_PROBABILITY_BEAM
from dist_train.models.scores import Derivative, Scores


class Summed(NamedTuple):
    """The log total of the paths' scores; or with `gains`, a lattice's mean gain."""

    paths: Graph | Lattice
    beam: float = WIDEST_PROBABILITY_BEAM  # for a graph; this one drops paths e^300 behind
    bonus: Floats | None = None  # [frames, states] added to the scores
    gains: Gains | None = None

    def evaluate(self, scores: Scores) -> tuple[float, Derivative]:
        """The sum's value under these scores, and its derivative by them."""
        if self.bonus is not None:
            scores = scores._replace(frames=scores.frames + self.bonus)
        if isinstance(self.paths, Graph):
            log_total, posteriors = forward_backward(self.paths, scores, self.beam)
            return log_total, posteriors.add_to
        if self.gains is None:
            return lattice_forward_backward(self.paths, scores)
        return expected_gain(self.paths, scores, self.gains)
