"""The smoothed error count that the MCE criteria share.

Juang, Chou and Lee, "Minimum classification error rate methods for speech recognition".
"""

import numpy as np
from pydantic import Field
from scipy.special import expit

from dist_train.common.arrays import Floats
from dist_train.common.settings import Settings


class SigmoidLoss(Settings):
    slope: float = Field(1.0, gt=0, description="The loss is sigmoid(slope·d + offset).")
    offset: float = Field(0.0, description="Above 0, a narrow win counts as an error.")

    def loss(self, d: Floats) -> tuple[Floats, Floats]:
        """The loss of each misclassification measure, and its derivative."""
        z = self.slope * d + self.offset
        return expit(z), self.slope * expit(z) * expit(-z)


class RivalsLoss(SigmoidLoss):
    eta: float = Field(1.0, gt=0, description="The higher, the more the best competitor counts.")

    def rivals_loss(self, leads: Floats) -> tuple[float, Floats]:
        """From [tokens, competitors] log likelihood ratios: the total loss, and its derivative.

        d = log(mean(exp(η·lead))) / η. A competitor that is impossible has the lead −∞.
        """
        best = leads.max(axis=1, keepdims=True, initial=np.finfo(np.float32).min)
        odds = np.exp(self.eta * (leads - best))
        total = np.maximum(odds.sum(axis=1, keepdims=True), 1)  # it is, unless all are impossible
        losses, slopes = self.loss(best + np.log(total / max(leads.shape[1], 1)) / self.eta)
        return float(losses.sum()), slopes * odds / total
