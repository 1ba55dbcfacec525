"""What the criteria for keyword spotters share. The model's last state is the garbage model."""

from abc import abstractmethod
from typing import Any, ClassVar

from pydantic import Field

from dist_train.common.arrays import Ints
from dist_train.criteria.base import Criterion, CriterionSettings
from dist_train.graphs.keywords import BEAM
from dist_train.graphs.phone_string import PhoneString, best_string
from dist_train.graphs.space import SearchSpace
from dist_train.models.scores import Scores
from dist_train.tasks.spotting.search import Search


class SpotterKeys(CriterionSettings):
    has_reference: ClassVar[bool] = False

    acoustic_scale: float = Field(1.0, ge=1, le=1)  # a lattice is scaled by its search's weight

    @abstractmethod
    def criterion(self, search: Search) -> Criterion[Any]: ...


def aligned(space: SearchSpace, words: Ints, scores: Scores) -> PhoneString:
    numerator = space.numerator(words)
    return best_string(numerator, scores, BEAM)
