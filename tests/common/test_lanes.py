import numba
import numpy as np

from dist_train.common.lane_math import exp, log
from dist_train.common.lanes import LANES, load, store


@numba.njit
def exp_and_log(x, y):
    powers, logs = np.empty_like(x), np.empty_like(y)
    for first in range(0, len(x), LANES):
        store(powers, first, exp(load(x, first)))
        store(logs, first, log(load(y, first)))
    return powers, logs


def test_float32_exp_and_log_are_good_to_a_few_roundings():
    x = np.linspace(-60, 0, 10_000 * LANES, dtype=np.float32)
    y = np.geomspace(1, 1e4, len(x), dtype=np.float32)  # a mixture's sum over its highest term
    powers, logs = exp_and_log(x, y)
    assert (np.abs(powers / np.exp(np.float64(x)) - 1) < 1.2e-7 * (3 - x)).all()
    np.testing.assert_allclose(logs, np.log(np.float64(y)), atol=4e-7, rtol=2e-7)
