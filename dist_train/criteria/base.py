"""What the training loop asks of a criterion."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.common.settings import Settings
from dist_train.graphs.cpu_sums import CpuSums
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Gradient, Summed, Sums
from dist_train.models.scores import Posteriors, Scores, Wanted
from dist_train.models.topology import Topology


class Supervision(Protocol):
    """What a criterion keeps for one utterance between iterations."""

    @property
    def wanted(self) -> Wanted:
        """The scores that the criterion reads."""


class Outcome(NamedTuple, Generic[Gradient]):
    objective: float  # higher is better
    gradient: Gradient  # of the objective, by the scores
    reference: Callable[[], Gradient] | None = None  # of the transcript alone, for smoothing


Kept = TypeVar("Kept", bound=Supervision)


class CriterionSettings(Settings):
    """A criterion's keys in a job file, and what a job must know of it."""

    discriminative: ClassVar[bool] = True
    has_reference: ClassVar[bool] = True  # whether its outcomes do

    name: str
    acoustic_scale: float

    def renews_at(self, iteration: int) -> bool:
        """Whether `prepare` is called again, with this iteration's model."""
        return False


class Renewable(CriterionSettings):
    acoustic_scale: float = Field(0.1, gt=0, description="Factor on the acoustic log scores.")
    regenerate_every: int = Field(
        0, ge=0, description="Iterations between searches for competitors; 0 searches once."
    )

    def renews_at(self, iteration: int) -> bool:
        return 0 < self.regenerate_every <= iteration and iteration % self.regenerate_every == 0


class Criterion(CriterionSettings, Generic[Kept]):
    """Turns one utterance's scaled scores into an objective and its derivative."""

    surveys: ClassVar[bool] = False  # whether `prepare` is followed by a sum over the corpus
    per_utterance: ClassVar[bool] = False  # whether its objective is reported so, or per frame

    @property
    def search_key(self) -> Hashable:
        """A key that criteria share if `prepare` gives them the same; None shares nothing."""
        return None

    @property
    def keeps_whole_graph(self) -> bool:
        """Whether each utterance's supervision refers to the whole search space."""
        return False

    @property
    def only_searches(self) -> bool:
        """Whether `prepare` reads scores through `denominator` alone, which may leave some out."""
        return False

    @abstractmethod
    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> Kept:
        """Make the supervision for the transcript `words`. `score` scores all states."""

    def survey(self, supervision: Kept) -> Floats:
        """One utterance's part of the counts whose `summary` goes to `complete`."""
        return np.zeros(1)

    def summary(self, surveyed: Floats, topology: Topology) -> Any:
        """What every utterance needs of the summed counts. It is made once, and they share it."""
        return surveyed

    def complete(self, supervision: Kept, surveyed: Any) -> Kept:
        return supervision

    def own_part(self, supervision: Kept) -> Kept:
        """What concerns this criterion, of a supervision made by any with its `search_key`."""
        return supervision

    @property
    def tallies(self) -> bool:
        """Whether `evaluate` needs a sum over the corpus under the same scores."""
        return False

    def tally(self, supervision: Kept, scores: Scores) -> Floats:
        """One utterance's part of the sum that `given` gets."""
        return np.zeros(1)

    def given(self, tallied: Floats) -> "Criterion[Kept]":
        """The criterion that evaluates the utterances, once their tallies are summed."""
        return self

    @abstractmethod
    def evaluate(self, supervision: Kept, scores: Scores) -> Outcome[Posteriors]: ...


class OfPathSums(Criterion[Kept]):
    """A criterion that reads the scores only through sums over paths, which a device can make."""

    @abstractmethod
    def sums(self, supervision: Kept) -> list[Summed]:
        """The sums that the objective needs."""

    @abstractmethod
    def outcome(self, supervision: Kept, sums: Sums[Gradient]) -> Outcome[Gradient]:
        """The objective and its derivative, from the answers to `sums`."""

    def tally_of(self, supervision: Kept, sums: Sums[Any]) -> Floats:
        """What `tally` gives, from the answers to `sums`. A criterion that tallies has both."""
        return np.zeros(1)

    def trained_states(self, supervision: Kept) -> NDArray[np.bool_] | None:
        """The only states that get a gradient, which are the same for every utterance."""
        return None

    def evaluate(self, supervision: Kept, scores: Scores) -> Outcome[Posteriors]:
        outcome = self.outcome(supervision, CpuSums(self.sums(supervision), scores))
        if (trained := self.trained_states(supervision)) is None:
            return outcome
        frames, visits = outcome.gradient
        columns = trained if scores.states is None else trained[scores.states]
        return outcome._replace(gradient=Posteriors(frames * columns, visits * trained))


class OfTotals(OfPathSums[Kept]):
    """A criterion that is a function of its sums' values. The first sum is the numerator."""

    @abstractmethod
    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        """The objective, and its derivative by each sum."""

    def outcome(self, supervision: Kept, sums: Sums[Gradient]) -> Outcome[Gradient]:
        objective, slopes = self.of_sums(sums.values)

        def combined(factors: Iterable[float]) -> Gradient:
            total = sums.zeros()
            for index, factor in enumerate(factors):
                if factor:
                    sums.add(index, total, factor)
            return total

        return Outcome(objective, combined(slopes), lambda: combined([1.0]))
