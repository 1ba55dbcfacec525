"""What passes between a model and a search: scores one way, their derivatives back."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from dist_train.common.arrays import Features, Floats, Ints
from dist_train.models.gmm.mixtures import Mixtures


class Scores(NamedTuple):
    """Emission scores: a path gets `frames[t, s]` for each frame in s, and `visits[s]` per stay.

    With self-loop probability a, a stay of d frames has probability a^(d−1)·(1−a), which is
    a^d·(1−a)/a. So log a joins the emission in `frames`, log((1−a)/a) is `visits`, and the
    search needs no transition matrix.
    """

    frames: Floats  # [frames, states]
    visits: Floats  # [states]
    pending: Mixtures | None = None  # with these, a search fills in each NaN that it reaches
    states: Ints | None = None  # of the columns of `frames`, if a request let it have only some
    rough: Features | None = None  # cheap estimates of all `frames`, while those are pending

    def columns(self, states: Ints) -> Ints:
        """Each state's column in `frames`; any column for a state that has none."""
        if self.states is None:
            return states
        columns = np.zeros(len(self.visits), np.int64)
        columns[self.states] = np.arange(len(self.states))
        return columns[states]

    def scaled(self, factor: float) -> "Scores":
        assert self.pending is None
        return Scores(self.frames * factor, self.visits * factor)

    def blocks(self) -> Iterator[Floats]:
        assert self.pending is None
        yield np.ascontiguousarray(self.frames)


NO_FRAMES = Scores(np.zeros((0, 1)), np.zeros(1))  # for a graph whose arcs are all empty


class ScoreStream(Protocol):
    """The `Scores` of an utterance that may be too long to hold them all at once."""

    @property
    def visits(self) -> Floats: ...

    def blocks(self) -> Iterator[Floats]:
        """Yield runs of [frames, states] scores. Each call starts again from the first frame."""


class Cells(NamedTuple):
    """Some states, each in some frames. A lattice reads about a tenth of its states' scores."""

    states: Ints
    first: Ints  # [states + 1] offsets into `times`
    times: Ints  # rising for each state
    compact: bool = False  # whether the scores may have columns for these states alone


class Reached(NamedTuple):
    """A request for whichever cells a search reaches: for a transcript, a narrow band."""

    states: Ints | None = None  # all that it can reach, so that the scores need no other columns


class WhereSearched:
    """A request for whichever cells a beam search reaches, and rough scores to look ahead by."""


Wanted: TypeAlias = Cells | Reached | WhereSearched | Ints  # the last are states, in every frame


class Posteriors(NamedTuple):
    """The derivative of an objective by `Scores`: for a log likelihood, the expected counts."""

    frames: Floats  # [frames, states]
    visits: Floats  # [states]

    @classmethod
    def zeros(cls, scores: Scores) -> "Posteriors":
        return cls(np.zeros(scores.frames.shape), np.zeros(len(scores.visits)))

    def add_to(self, total: "Posteriors", factor: float) -> None:
        total.frames[:] += factor * self.frames
        total.visits[:] += factor * self.visits

    def minus(self, other: "Posteriors") -> "Posteriors":
        return Posteriors(self.frames - other.frames, self.visits - other.visits)

    def scaled(self, factor: float) -> "Posteriors":
        return Posteriors(self.frames * factor, self.visits * factor)

    def during(self, frames: slice) -> "Posteriors":
        """A view of these frames, and of all the visits."""
        return Posteriors(self.frames[frames], self.visits)


# It adds a multiple of itself to a total. A lattice reaches few of the [frames, states] cells, so
# this is far quicker than making its posteriors and then adding them.
Derivative: TypeAlias = Callable[[Posteriors, float], None]
