"""What the criteria for keyword spotters share. The model's last state is the garbage model."""

from typing import ClassVar, Self

from pydantic import Field, PrivateAttr

from dist_train.common.arrays import Ints
from dist_train.criteria.base import Criterion, Kept
from dist_train.graphs.keywords import BEAM, KeywordNetwork
from dist_train.graphs.phone_string import PhoneString, phone_string
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.viterbi import best_path
from dist_train.models.scores import Scores


class SpottingCriterion(Criterion[Kept]):
    has_reference: ClassVar[bool] = False

    acoustic_scale: float = Field(1.0, ge=1, le=1)  # a spotter has no language model to weigh
    _network: KeywordNetwork = PrivateAttr()

    def spotting(self, network: KeywordNetwork) -> Self:
        aimed = self.model_copy()
        aimed._network = network
        return aimed


def aligned(space: SearchSpace, words: Ints, scores: Scores) -> PhoneString:
    spelled = space.numerator(words)
    return phone_string(spelled, best_path(spelled, scores, BEAM))
