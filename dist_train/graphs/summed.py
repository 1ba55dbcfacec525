"""Sums over sets of paths: what a criterion asks for, and what it may do with the answers."""

from abc import ABC, abstractmethod
from typing import Generic, Literal, NamedTuple, Protocol, Self, TypeVar

from dist_train.common.arrays import Floats
from dist_train.graphs.expected_gain import Gains
from dist_train.graphs.graph import Graph
from dist_train.graphs.lattice import Lattice
from dist_train.graphs.path_list import PathList
from dist_train.graphs.trellis import WIDEST_PROBABILITY_BEAM
from dist_train.graphs.windows import Windowed

FLAT = 1e-3  # scores are flat if no two states of a frame differ by more


class Summed(NamedTuple):
    """The log total of the paths' scores; or with `gains`, a lattice's mean gain.

    A graph or a lattice must have a path. Listed paths have no one value, only `log_ratios`.
    """

    paths: Graph | Lattice | Windowed | PathList
    beam: float = WIDEST_PROBABILITY_BEAM  # for a graph; this one drops paths e^300 behind
    bonus: Floats | None = None  # [frames, states] added to the scores
    gains: Gains | None = None
    # Which of a graph's paths. At a flat start all states score alike, and a best one is arbitrary.
    counts: Literal["all", "best", "best_unless_flat"] = "all"
    frames: slice = slice(None)  # those of the utterance that the paths cover
    by_arc: bool = False  # whether its `crossings` or its `log_through` will be read


class Linear(Protocol):
    """A derivative by the scores: `Posteriors`, or on a device a promise of them."""

    def add_to(self, total: Self, factor: float) -> None: ...

    def minus(self, other: Self) -> Self: ...

    def scaled(self, factor: float) -> Self: ...

    def during(self, frames: slice) -> Self:
        """The part in these frames, to which the gradient of a sum over them can be added."""


Gradient = TypeVar("Gradient", bound=Linear)


class Sums(ABC, Generic[Gradient]):
    """One utterance's answers to a list of `Summed`, from the CPU's kernels or from a device's."""

    values: Floats

    @abstractmethod
    def zeros(self) -> Gradient: ...

    @abstractmethod
    def gradient(self, index: int) -> Gradient:
        """The derivative of one of the values."""

    def add(self, index: int, total: Gradient, factor: float) -> None:
        """Add a multiple of a value's derivative to `total`."""
        self.gradient(index).add_to(total, factor)

    @abstractmethod
    def crossings(self, index: int) -> Floats:
        """The posterior of each arc of a lattice."""

    @abstractmethod
    def add_gain(
        self, index: int, gains: Floats, total: Gradient, factor: float, normalised: bool
    ) -> None:
        """Add a multiple of the derivative of a lattice's mean gain, given the gains of its arcs.

        Unless it is `normalised`, the total of the paths, which divides the mean, is a constant.
        """

    @abstractmethod
    def log_through(self, index: int) -> Floats:
        """The log total of the windowed paths through each arc."""

    @abstractmethod
    def reweighted_gradient(self, index: int, paths: Windowed) -> Gradient:
        """The derivative of the log total of windowed paths, once they have other weights."""

    @abstractmethod
    def log_ratios(self, index: int) -> Floats:
        """The [pieces, paths] scores of a list, each less that of its piece's first path."""

    @abstractmethod
    def listed_gradient(self, index: int, by_path: Floats) -> Gradient:
        """The derivative of a list's weighted scores. The weights of a piece sum to 0."""
