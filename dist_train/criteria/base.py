"""What the training loop asks of a criterion."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.common.settings import Settings
from dist_train.graphs.space import SearchSpace
from dist_train.models.emissions import Wanted
from dist_train.models.scores import Posteriors, Scores


class Supervision(Protocol):
    """What a criterion keeps for one utterance between iterations."""

    @property
    def wanted(self) -> Wanted:
        """The scores that it reads."""


class Outcome(NamedTuple):
    objective: float  # higher is better
    gradient: Posteriors  # of the objective, by the scores
    reference: Callable[[], Posteriors] | None = None  # of the transcript alone, for smoothing


Kept = TypeVar("Kept", bound=Supervision)


class Criterion(Settings, Generic[Kept]):
    """A criterion's settings and its mathematics. The scores that it sees are already scaled."""

    discriminative: ClassVar[bool] = True
    surveys: ClassVar[bool] = False  # whether `prepare` is followed by a sum over the corpus
    has_reference: ClassVar[bool] = True  # whether its outcomes do
    per_utterance: ClassVar[bool] = False  # whether its objective is reported so, or per frame

    name: str
    acoustic_scale: float

    def renews_at(self, iteration: int) -> bool:
        """Whether `prepare` is called again, with this iteration's model."""
        every = getattr(self, "regenerate_every", 0)
        return 0 < every <= iteration and iteration % every == 0

    @property
    def search_key(self) -> Hashable:
        """Criteria with one key, other than None, get the same from `prepare`."""
        return None

    @property
    def keeps_whole_graph(self) -> bool:
        """Whether each utterance's supervision refers to the whole search space."""
        return False

    @abstractmethod
    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> Kept:
        """`space` holds every sentence, `words` is the transcript, `score` scores all states."""

    def survey(self, supervision: Kept) -> Floats:
        """One utterance's part of the counts that `complete` gets."""
        return np.zeros(1)

    def complete(self, supervision: Kept, surveyed: Floats) -> Kept:
        return supervision

    @property
    def tallies(self) -> bool:
        """Whether `evaluate` needs a sum over the corpus under the same scores."""
        return False

    def tally(self, supervision: Kept, scores: Scores) -> Floats:
        """One utterance's part of the sum that `given` gets."""
        return np.zeros(1)

    def given(self, tallied: Floats) -> Self:
        return self

    @abstractmethod
    def evaluate(self, supervision: Kept, scores: Scores) -> Outcome: ...


class Discriminative(Criterion[Kept]):
    acoustic_scale: float = Field(0.1, gt=0, description="Factor on the acoustic log scores.")
    regenerate_every: int = Field(
        0, ge=0, description="Iterations between searches for competitors; 0 searches once."
    )
