"""A criterion as another package would write it, with nothing but public names."""

from typing import Literal

import numpy as np
from pydantic import Field

from dist_train import SequenceCriterion


class PowerPosterior(SequenceCriterion):
    """Maximises (P(transcript | X)^power − 1) / power, which tends to MMI for a small power."""

    name: Literal["power"] = "power"
    power: float = Field(0.5, gt=0, description="The exponent of the posterior.")

    def of_sums(self, sums):
        numerator, denominator = sums
        raised = np.exp(self.power * (numerator - denominator))
        return (raised - 1) / self.power, np.array([raised, -raised])
