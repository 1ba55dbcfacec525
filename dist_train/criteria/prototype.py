"""The prototype classifier's criteria.

Biem and Katagiri, "A study of cepstrum optimization by discriminative feature extraction".
"""

import math
from typing import Annotated, Literal, NamedTuple, TypeAlias

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.common.compiled import kernel
from dist_train.common.settings import Settings
from dist_train.criteria.losses import LossCurve, SmoothedLoss, smoothed_error
from dist_train.models.prototypes import soft_min


class KMeans(Settings):
    name: Literal["kmeans"] = "kmeans"


class Measure(NamedTuple):
    """The MCE criterion, as kernels take it."""

    curve: LossCurve
    is_ratio: bool
    competitor_norm: float  # ξ


class TokenClassificationError(SmoothedLoss):
    name: Literal["mce"] = "mce"
    slope: float = Field(10.0, gt=0, description="The higher, the sharper the step.")
    measure: Literal["ratio", "difference"] = Field(
        "ratio", description="d is 1 − rivals / own, or own − rivals, of the classes' distances."
    )
    rival_norm: float | None = Field(
        None, ge=1, description="ξ, over the other classes; by default the nearest counts alone."
    )

    @property
    def compiled(self) -> Measure:
        return Measure(self.curve, self.measure == "ratio", self.rival_norm or math.inf)


AnyTokenCriterion: TypeAlias = Annotated[
    KMeans | TokenClassificationError, Field(discriminator="name")
]


@kernel
def token_loss(distances: Floats, label: int, measure: Measure) -> tuple[float, Floats]:
    """The loss of equation 35, or of 3, and its gradient by the classes' distances."""
    own, others, gradient = distances[label], distances.copy(), np.empty(len(distances))
    others[label] = math.inf
    to_mean = (len(distances) - 1) ** (1 / measure.competitor_norm)  # the norm is of a sum
    competitors = to_mean * soft_min(others, measure.competitor_norm, gradient)
    if measure.is_ratio:
        d, by_own, by_competitors = 1 - competitors / own, competitors / own**2, -1 / own
    else:
        d, by_own, by_competitors = own - competitors, 1.0, -1.0
    loss, slope = smoothed_error(d, measure.curve)
    for index in range(len(gradient)):
        gradient[index] *= slope * by_competitors * to_mean
    gradient[label] = slope * by_own
    return loss, gradient
