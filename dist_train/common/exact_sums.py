"""Sums that do not depend on their order, and so not on the number of workers.

Training amplifies a difference in the last bit to the fourth digit. So each term is first rounded
to a multiple of the features' own precision, 2^-23 for float32. Float64 adds such terms exactly
up to 2^30, which some ten hours of speech reach. A longer sum therefore carries its high bits
into a second float64, and the two are exact up to 2^80. They are joined once, at the very end.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.common.compiled import inline

Term = TypeVar("Term", float, Floats)

CARRY_UNIT = 2.0**27  # what stays behind fills an eighth of the range in which adding is exact


@inline
def on_grid(term: Term, spacing: float) -> Term:
    """Round to a multiple of `spacing`, a power of two."""
    large = 1.5 * 2.0**52 * spacing  # its last bit is worth `spacing`
    return (term + large) - large


def peak(sums: Any) -> float:
    """The greatest magnitude, found without a copy of the array."""
    return float(max(np.max(sums, initial=0), -np.min(sums, initial=0)))


def high_bits(sums: Any) -> Any:
    """The multiples of `CARRY_UNIT` nearest to these sums, or None if none needs carrying."""
    return on_grid(sums, CARRY_UNIT) if CARRY_UNIT <= peak(sums) < np.inf else None


@dataclass(frozen=True)
class ExactSum:
    """A sum of numbers or arrays that `on_grid` has rounded. It starts at zero, of any shape."""

    low: Any = 0.0
    high: Any = 0.0  # multiples of `CARRY_UNIT`

    def __add__(self, other: "ExactSum | Floats | float") -> "ExactSum":
        other = other if isinstance(other, ExactSum) else ExactSum(other)._carried()
        return ExactSum(self.low + other.low, self.high + other.high)._carried()

    def _carried(self) -> "ExactSum":
        high = high_bits(self.low)
        return self if high is None else ExactSum(self.low - high, self.high + high)

    @property
    def value(self) -> Any:
        """The float64 nearest to the sum."""
        return self.high + self.low
