"""The smoothed error counts that the MCE criteria share.

Juang, Chou and Lee, "Minimum classification error rate methods for speech recognition".
"""

import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.common.compiled import inline, kernel
from dist_train.common.settings import Settings

Kind: TypeAlias = Literal["sigmoid", "exponential", "erf", "linear"]
SIGMOID, EXPONENTIAL, ERF, LINEAR = range(4)


class LossCurve(NamedTuple):
    """A loss, as kernels take it."""

    kind: int
    slope: float
    offset: float


@inline
def smoothed_error(d: float, curve: LossCurve) -> tuple[float, float]:
    """The loss of a misclassification measure, and its derivative."""
    slope, z = curve.slope, curve.slope * d + curve.offset
    if curve.kind == SIGMOID:
        loss = 1 / (1 + math.exp(-z))
        return loss, slope * loss * (1 / (1 + math.exp(z)))
    if curve.kind == EXPONENTIAL:
        return (-math.expm1(-z), slope * math.exp(-z)) if z > 0 else (0.0, 0.0)
    if curve.kind == ERF:
        return 0.5 + 0.5 * math.erf(z), slope * math.exp(-z * z) / math.sqrt(math.pi)
    return min(max(0.5 + 0.5 * z, 0.0), 1.0), 0.5 * slope * (abs(z) < 1)


@kernel
def _smoothed_errors(measures: Floats, curve: LossCurve) -> Floats:
    both = np.empty((2, len(measures)))
    for index, d in enumerate(measures):
        both[0, index], both[1, index] = smoothed_error(d, curve)
    return both


class SmoothedLoss(Settings):
    loss: Kind = Field("sigmoid", description="The smoothed step, of slope·d + offset.")
    slope: float = Field(1.0, gt=0, description="The higher, the sharper the step.")
    offset: float = Field(0.0, description="Above 0, a narrow win counts as an error.")

    @property
    def curve(self) -> LossCurve:
        return LossCurve(get_args(Kind).index(self.loss), self.slope, self.offset)

    def losses(self, d: Floats) -> tuple[Floats, Floats]:
        """The loss of each misclassification measure, and its derivative."""
        losses, slopes = _smoothed_errors(d.astype(np.float64).ravel(), self.curve)
        return losses.reshape(d.shape), slopes.reshape(d.shape)


class CompetitorsLoss(SmoothedLoss):
    eta: float = Field(1.0, gt=0, description="The higher, the more the best competitor counts.")

    def competitors_loss(self, log_ratios: Floats) -> tuple[float, Floats]:
        """The total loss of [tokens, competitors] log-likelihood ratios r, and its derivative.

        d = log(mean(exp(η·r))) / η. A competitor that is impossible has r = −∞.
        """
        best = log_ratios.max(axis=1, keepdims=True, initial=np.finfo(np.float32).min)
        odds = np.exp(self.eta * (log_ratios - best))
        total = np.maximum(odds.sum(axis=1, keepdims=True), 1)  # it is, unless all are impossible
        losses, slopes = self.losses(best + np.log(total / max(log_ratios.shape[1], 1)) / self.eta)
        return float(losses.sum()), slopes * odds / total
