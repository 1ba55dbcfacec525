"""State-level minimum Bayes risk: the expected number of frames in the reference's tied state."""

from typing import Literal

from dist_train.criteria.accuracy import ExpectedAccuracy
from dist_train.criteria.competition import Competition
from dist_train.graphs.expected_gain import Gains
from dist_train.graphs.lattice import Lattice


class StateBayesRisk(ExpectedAccuracy):
    name: Literal["smbr"] = "smbr"

    def gains(self, competition: Competition[Lattice]) -> Gains:
        return Gains(states=competition.reference.states)
