"""Percentile bootstrap of error rates, paired across systems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats

CONFIDENCE = 0.95
SEED = 0
DRAWS_AT_ONCE = 1_000_000  # bounds the memory, whatever the size of the test set


class Estimate(NamedTuple):
    """A percentage and its confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Bootstrap:
    """Totals over the units: in row 0 as observed, and in each later row for one resample."""

    errors: Floats  # [1 + resamples, systems]
    labels: Floats  # [1 + resamples]

    def error_rate(self, system: int) -> Estimate:
        return _estimate(100 * self.errors[:, system] / np.maximum(self.labels, 1))

    def relative_reduction(self, system: int, baseline: int) -> Estimate | None:
        """The share of the baseline's errors that the system saves; None if there are none.

        A resample in which only the system errs counts as -inf. Dropping it would flatter the
        system, so the interval may have no lower end.
        """
        before, after = self.errors[:, baseline], self.errors[:, system]
        if before[0] == 0:
            return None
        reductions = np.where(after > 0, -np.inf, 0.0)
        np.divide(100 * (before - after), before, out=reductions, where=before > 0)
        return _estimate(reductions)

    def p_value(self, system: int, baseline: int) -> float:
        """Twice the share of resamples on the rarer side of no difference, ties included.

        One is added to both counts, as a finite number of resamples cannot show that p is 0.
        """
        saved = self.errors[1:, baseline] - self.errors[1:, system]
        rarer = min(int((saved <= 0).sum()), int((saved >= 0).sum()))
        return min(1.0, 2 * (rarer + 1) / (len(saved) + 1))


def resample(errors: Floats, labels: Floats, resamples: int, seed: int = SEED) -> Bootstrap:
    """Draw units with replacement, the same ones for every system.

    `errors` is [units, systems] and `labels` is [units]. A unit is a speaker or an utterance.
    """
    counts = np.column_stack([errors, labels]).astype(np.float64)  # for BLAS; still exact
    return resample_counts(counts, lambda totals: totals, resamples, seed)


def resample_counts(
    counts: Floats, measure: Callable[[Floats], Floats], resamples: int, seed: int = SEED
) -> Bootstrap:
    """Resample units. `measure` maps rows of summed `counts` to each system's errors and labels."""
    units, generator = len(counts), np.random.default_rng(seed)
    totals = measure(counts.sum(axis=0, keepdims=True)).repeat(1 + resamples, axis=0)
    step = max(1, DRAWS_AT_ONCE // max(counts.shape))
    for first in range(1, len(totals), step):
        block = totals[first : first + step]
        drawn = generator.integers(units, size=(len(block), units))
        drawn += units * np.arange(len(block))[:, None]  # each resample has bins of its own
        times_drawn = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
        block[:] = measure(times_drawn @ counts)
    return Bootstrap(totals[:, :-1], totals[:, -1])


def _estimate(values: Floats) -> Estimate:
    """The value and its interval, rounded outward as interpolating next to -inf gives NaN."""
    tail = (1 - CONFIDENCE) / 2
    low = np.quantile(values[1:], tail, method="lower")
    high = np.quantile(values[1:], 1 - tail, method="higher")
    return Estimate(float(values[0]), float(low), float(high))
