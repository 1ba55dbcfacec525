"""Filterbanks as parameters of the model: one for all states, or several."""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.common.settings import Settings


class FilterbankSettings(Settings):
    sharing: Literal["all", "class", "state"] = Field(
        "all", description="One filterbank; or one more for a detector's class, or for each state."
    )
    offset: float = Field(
        1e-4, gt=0, description="Weights move in log(weight + offset), so a zero can grow."
    )


class Filterbanks(NamedTuple):
    matrices: Floats  # [banks, filters, FFT bins]
    of_state: Ints  # [states] the bank whose features each state reads
    offset: float
    # [2, dimensions] the mean and variance of all speech. Densities over the features of different
    # banks cannot be compared, so with several banks each is divided by this one's.
    background: Floats

    def moved(self, steps: Floats) -> "Filterbanks":
        shifted = self.matrices + (self.matrices + self.offset) * np.expm1(steps)
        return self._replace(matrices=np.maximum(shifted, 0))

    def by_steps(self, by_matrices: Floats) -> Floats:
        """From a gradient by the weights to the one by the steps of `moved`."""
        return (self.matrices + self.offset) * by_matrices
