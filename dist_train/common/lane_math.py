"""exp and log on lanes. The C library's would cost more than all the rest of scoring a Gaussian."""

import math
from typing import Any

from numba import types
from numba.extending import overload

from dist_train.common.lanes import (
    Lanes,
    bits_as_number,
    library_exp,
    library_log,
    low_bits_as_exponent,
)

LN_2 = math.log(2)
ROUNDER = 1.5 * 2.0**23 + 127  # adding it leaves a whole number, as an exponent, in the low bits


def exp(x: Lanes) -> Lanes:
    """exp(x) for |x| < 87, as 2^n·exp(r) with |r| ≤ ln(2)/2. Its error is that of rounding x."""
    rounded = x * (1 / LN_2) + ROUNDER
    r = x - (rounded - ROUNDER) * LN_2
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * low_bits_as_exponent(rounded)


def log(x: Lanes) -> Lanes:
    """log(x): a float's bits give it to within 0.03, and the series of log(1 + z) the rest."""
    rough = bits_as_number(x) * (LN_2 / 2**23) - 126.957 * LN_2
    z = x * exp(0 - rough) - 1
    return rough + z * (1 - z * (1 / 2 - z * (1 / 3 - z * (1 / 4))))


def _only_for_float32(function: Any, otherwise: Any) -> None:
    def choose(x: Any) -> Any:
        return function if x.dtype == types.float32 else lambda x: otherwise(x)

    overload(function, jit_options={"forceinline": True}, strict=False)(choose)


_only_for_float32(exp, library_exp)
_only_for_float32(log, library_log)
