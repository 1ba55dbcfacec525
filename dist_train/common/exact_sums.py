"""Sums that do not depend on their order, and so not on the number of workers.

Training amplifies a difference in the last bit to the fourth digit. So each term is first rounded
to a multiple of the features' own precision, 2^-23 for float32. Float64 adds such terms exactly
up to 2^30, and past that with its ordinary rounding.
"""

from typing import TypeVar

from dist_train.common.arrays import Floats
from dist_train.common.compiled import inline

Term = TypeVar("Term", float, Floats)


@inline
def on_grid(term: Term, spacing: float) -> Term:
    """Round to a multiple of `spacing`, a power of two."""
    large = 1.5 * 2.0**52 * spacing  # its last bit is worth `spacing`
    return (term + large) - large
