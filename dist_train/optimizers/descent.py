"""The prototype classifier's optimisers: Lloyd's update, and GPD token by token.

Biem and Katagiri, "A study of cepstrum optimization by discriminative feature extraction".
"""

from typing import Annotated, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from dist_train.common.arrays import Floats
from dist_train.common.compiled import kernel
from dist_train.common.settings import Settings
from dist_train.frontend.shapes import by_shapes, gaussian_weights, moved_shapes, moved_weights
from dist_train.models.filterbanks import FILTER_GROUPS, FilterGroup
from dist_train.optimizers.base import FilterRatios, Trains


class Lloyd(Trains):
    name: Literal["lloyd"] = "lloyd"

    def update(self, vectors: Floats, sums: Floats) -> Floats:
        """Move each prototype to its frames' mean, from Σ[1, x]. One with no frame stays."""
        counts = sums[..., :1]
        return np.where(counts > 0, sums[..., 1:] / np.maximum(counts, 1), vectors)


class Modulation(Settings):
    polynomial: tuple[float, ...] = Field(
        (1.0,), min_length=1, description="q, from its constant term up, in p(ε) = ε·q(ε)."
    )
    log: bool = Field(False, description="Take log(1 + p(ε)) for p(ε).")

    @model_validator(mode="after")
    def _check_rising(self) -> Self:
        if min(self.polynomial) < 0 or not any(self.polynomial):
            raise ValueError("polynomial should have no term below 0 and one above, to rise")
        return self

    def of(self, rates: Floats) -> Floats:
        modulated = rates * np.polynomial.polynomial.polyval(rates, self.polynomial)
        return np.log1p(modulated) if self.log else modulated


class TokenDescent(Trains):
    name: Literal["gpd"] = "gpd"
    groups: tuple[Literal["prototypes", FilterGroup], ...] = Field(
        ("prototypes",),
        min_length=1,
        description='Also `"centres"`, `"bandwidths"` and `"gains"`, or `"filters"`.',
    )
    rate: float = Field(0.01, gt=0, description="ε₀, the prototypes' first rate for each token.")
    batch: int = Field(1, ge=1, description="Tokens in an update; more than 1 share the workers.")
    schedule: Literal["linear", "search_then_converge"] = Field(
        "linear", description="How the rate falls to zero."
    )
    search: float = Field(0.25, gt=0, description="τ₀ of search-then-converge, over all updates.")
    tail: float = Field(1.0, gt=0, description="Its a, over ε₀·τ₀: the rate ends like a / τ.")
    mode: Literal["selective", "full", "separate"] = Field(
        "selective", description="Filters learn at their own rate, at the same, or afterwards."
    )
    ratios: FilterRatios = Field(FilterRatios(), description="A factor on each group's rate.")
    modulation: Modulation = Field(
        Modulation(), description="The filters' rate is their ratio times this function of ε."
    )

    @property
    def trained(self) -> tuple[str, ...]:
        return self.groups

    @model_validator(mode="after")
    def _check_mode(self) -> Self:
        if self.mode == "full" and (self.ratios, self.modulation) != (FilterRatios(), Modulation()):
            raise ValueError("mode 'full' has one rate for all, so no ratios and no modulation")
        if self.mode == "separate" and not (self.learns_filters and "prototypes" in self.groups):
            raise ValueError("mode 'separate' needs 'prototypes' and a group of the filters")
        return self

    def rates(self, epoch: int, epochs: int, updates: int) -> Floats:
        """This epoch's [updates, 5] rates: of the prototypes, and then of `FILTER_GROUPS`."""
        trains = np.isin(["prototypes", *FILTER_GROUPS], self.groups)
        if self.mode == "separate":  # each half has a whole schedule
            half = (epochs + 1) // 2
            trains &= (np.arange(len(trains)) == 0) == (epoch < half)
            epoch, epochs = (epoch, half) if epoch < half else (epoch - half, epochs - half)
        done = epoch * updates + np.arange(updates, dtype=float)
        own = self.rate * self._decay(done, epochs * updates)
        ratios = [self.ratios.of(group) for group in FILTER_GROUPS]
        return np.column_stack([own, np.outer(self.modulation.of(own), ratios)]) * trains

    def _decay(self, done: Floats, total: int) -> Floats:
        """The rate's factor, which falls from 1 to 0 by equation 17, or 18 and 21."""
        if self.schedule == "linear":
            return 1 - done / total
        times = np.append(done, total)
        searching = 1 + self.tail * times
        unending = searching / (searching + times**2 / (self.search * total))
        return (unending[:-1] - unending[-1]) / (1 - unending[-1])


AnyTokenOptimizer: TypeAlias = Annotated[Lloyd | TokenDescent, Field(discriminator="name")]


class Parameters(NamedTuple):
    """A classifier, as kernels take it."""

    vectors: Floats
    spread: float
    weights: Floats  # [filters, bins]; no rows if frames come as features and not as spectra
    shapes: Floats  # [3, filters]; no columns if the weights are free
    axis: Floats
    offset: float


@kernel
def descended(old: Parameters, by_vectors: Floats, by_steps: Floats, rates: Floats) -> Parameters:
    """Step by equations 22 and 23. U1 is spread², so no rate depends on the features' unit."""
    vectors = old.vectors - rates[0] * old.spread**2 * by_vectors
    weights, shapes = old.weights, old.shapes
    if rates[4]:
        weights = moved_weights(weights, -rates[4] * by_steps, old.offset)
    elif rates[1] or rates[2] or rates[3]:
        steps = by_shapes(by_steps, weights, old.offset, shapes, old.axis)
        for group in range(3):
            for row in range(steps.shape[1]):
                steps[group, row] *= -rates[1 + group]
        shapes = moved_shapes(shapes, steps, old.axis)
        weights = gaussian_weights(shapes, old.axis)
    return Parameters(vectors, old.spread, weights, shapes, old.axis, old.offset)
