"""Minimum phone frame error: the expected number of frames in the reference phone.

This is what Kaldi calls MPE.
"""

from typing import Literal

from dist_train.criteria.accuracy import ExpectedAccuracy
from dist_train.criteria.competition import Competition
from dist_train.graphs.expected_gain import Gains
from dist_train.graphs.lattice import Lattice


class MinimumPhoneFrameError(ExpectedAccuracy):
    name: Literal["mpfe"] = "mpfe"

    def gains(self, competition: Competition[Lattice]) -> Gains:
        return Gains(segments=competition.right_frames(competition.denominator.segments))
