"""The model as unconstrained parameter groups, for gradient optimisers."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from dist_train.common.arrays import Floats, group_totals
from dist_train.models.filterbanks import FilterGroup
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.statistics import Statistics, moments

Group: TypeAlias = Literal["means", "variances", "weights", FilterGroup]
GAUSSIAN_GROUPS: tuple[Group, ...] = ("means", "variances", "weights")


def gradient(model: GmmHmm, statistics: Statistics) -> dict[Group, Floats]:
    """The objective's gradient by the coordinates of `moved`, divided by the acoustic scale."""
    count, first, second = moments(statistics.numerator - statistics.denominator, model.means)
    found: dict[Group, Floats] = {
        "means": first / np.sqrt(model.variances),
        "variances": 0.5 * (second / model.variances - count),
        "weights": count[:, 0] - model.weights * group_totals(count[:, 0], model.first_gaussian),
    }
    if model.filters:
        found.update(model.filters.gradients(statistics.filters).items())
    return found


def moved(model: GmmHmm, steps: dict[Group, Floats]) -> GmmHmm:
    """Move means in standard deviations, and variances and weights in their logarithms."""
    if "means" in steps:
        model = replace(model, means=model.means + steps["means"] * np.sqrt(model.variances))
    if "variances" in steps:
        variances = model.variances * np.exp(steps["variances"])
        model = replace(model, variances=np.maximum(variances, model.variance_floor))
    if "weights" in steps:
        model = replace(model, weights=model.normalised(model.weights * np.exp(steps["weights"])))
    if model.filters:
        model = replace(model, filters=model.filters.moved(steps))
    return model


def steps_between(start: GmmHmm, end: GmmHmm) -> dict[Group, Floats]:
    """The steps with which `moved` takes the Gaussians of `start` to those of `end`."""
    return {
        "means": (end.means - start.means) / np.sqrt(start.variances),
        "variances": np.log(end.variances / start.variances),
        "weights": np.log(end.weights / start.weights),
    }
