"""Extended Baum-Welch with I-smoothing."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, owners
from dist_train.common.storage import Arrays
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.statistics import GmmStatistics, Moments, moments
from dist_train.optimizers.base import GroupedOptimizer

WEIGHT_REPEATS = 100
TINY_COUNT = 1e-6  # given to each state, so that one with no data keeps its weights
# Frames of the present model behind every estimate: a trace of data must not collapse a Gaussian.
ANCHOR_FRAMES = 3.0


class ExtendedBaumWelch(GroupedOptimizer):
    name: Literal["ebw"] = "ebw"
    e: float = Field(2.0, gt=0, description="D is at least E times the count of `d_from`.")
    d_from: Literal["denominator", "reference"] | None = Field(
        None, description="The count that sets D: the competitors' (if unset), or the transcript's."
    )
    tau: float = Field(100.0, ge=0, description="I-smoothing: frames of prior per Gaussian.")
    smooth_toward: Literal["previous", "ml"] = Field(
        "previous", description="The prior: the previous model, or the ML estimate."
    )
    weight_tau: float = Field(
        100.0, ge=0, description="Frames per state that hold the weights where they are."
    )

    @property
    def needs_reference(self) -> bool:
        return (self.smooth_toward == "ml" and self.tau > 0) or self.d_from == "reference"

    def update(
        self, model: GmmHmm, statistics: GmmStatistics, memory: Arrays, iteration: int
    ) -> tuple[GmmHmm, Arrays]:
        signed = moments(statistics.numerator - statistics.denominator, model.means)
        prior = _prior(model, statistics.reference * (self.smooth_toward == "ml"))
        count, first, second = (s + self.tau * p for s, p in zip(signed, prior, strict=True))
        smallest = smallest_d(Moments(count, first, second), model.variances)
        counted = statistics.reference if self.d_from == "reference" else statistics.denominator
        d = np.maximum(self.e * counted[:, :1], 2 * smallest).clip(min=ANCHOR_FRAMES)

        # μ' = (x + Dμ)/(γ + D) and σ'² = (s + D(σ² + μ²))/(γ + D) − μ'², with the origin at μ.
        shift = first / (count + d) if "means" in self.groups else np.zeros_like(first)
        updated = replace(model, means=model.means + shift)
        if "variances" in self.groups:
            variances = (second + d * model.variances) / (count + d) - shift**2
            updated = replace(updated, variances=np.maximum(variances, model.variance_floor))
        if "weights" in self.groups:
            updated = replace(updated, weights=self._weights(model, statistics))
        return self._scaled(model, updated), memory

    def _scaled(self, model: GmmHmm, updated: GmmHmm) -> GmmHmm:
        """Multiply each group's move by its ratio; at 1, spare it the rounding of log and exp."""
        if not (groups := [group for group in self.groups if self.ratios.of(group) != 1]):
            return updated
        steps = model.steps_to(updated)
        scaled = model.moved({group: self.ratios.of(group) * steps[group] for group in groups})
        return replace(updated, **{group: getattr(scaled, group) for group in groups})

    def _weights(self, model: GmmHmm, statistics: GmmStatistics) -> Floats:
        """Repeat w ← γ_num + k·w, where k = max_j(γ_den,j / w⁰_j) − γ_den / w⁰."""
        smoothing = (self.weight_tau + TINY_COUNT) * model.weights
        numerator = statistics.numerator[:, 0] + smoothing
        ratio = (statistics.denominator[:, 0] + smoothing) / model.weights
        first = model.first_gaussian
        k = np.maximum.reduceat(ratio, first[:-1])[owners(first)] - ratio
        weights = model.weights
        for _ in range(WEIGHT_REPEATS):
            weights = model.normalised(numerator + k * weights)
        return weights


def smallest_d(signed: Moments, variances: Floats) -> Floats:
    """The D of [Gaussians, 1] above which every variance is positive.

    It is the larger root of (s + Dσ²)(γ + D) − x², with x and s about the mean.
    """
    count, first, second = signed
    relative = second / variances
    root = np.sqrt((relative - count) ** 2 + 4 * first**2 / variances) - (relative + count)
    return np.maximum(root.max(axis=1, keepdims=True) / 2, 0)


def _prior(model: GmmHmm, reference: Floats) -> Moments:
    """One frame's worth of the reference statistics; where there are none, of the model itself."""
    count, first, second = moments(reference, model.means)
    count = count + ANCHOR_FRAMES
    second = second + ANCHOR_FRAMES * model.variances
    return Moments(np.ones_like(count), first / count, second / count)
