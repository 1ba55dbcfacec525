"""Cross-entropy: the log posterior of each frame's aligned state.

The states' priors enter the softmax, so the scores that it trains are the scaled likelihoods of
Bourlard and Morgan, "Connectionist speech recognition: a hybrid approach".
"""

from typing import Literal

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.criteria.aligned import (
    Aligned,
    OnAlignment,
    frame_posteriors,
    log_priors,
    state_counts,
)
from dist_train.criteria.base import Outcome
from dist_train.models.scores import Posteriors, Scores
from dist_train.models.topology import Topology


class CrossEntropy(OnAlignment):
    name: Literal["ce"] = "ce"
    # Frames count as independent, which overstates them. Decoding weighs them half as much.
    acoustic_scale: float = Field(0.2, gt=0, description="Factor on the scores in the softmax.")

    def survey(self, supervision: Aligned) -> Floats:
        return state_counts(supervision)

    def summary(self, surveyed: Floats, topology: Topology) -> Floats:
        return log_priors(surveyed)

    def evaluate(self, supervision: Aligned, scores: Scores) -> Outcome[Posteriors]:
        objective, slopes = frame_posteriors(scores, supervision.corpus, supervision.states)
        return Outcome(objective, Posteriors(slopes, np.zeros(len(scores.visits))))
