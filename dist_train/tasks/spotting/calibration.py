"""From a spotter's scores to probabilities, and from those to decisions for each keyword."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Ints


class Calibration(NamedTuple):
    """A detection is a hit with the probability σ(slope·score + offset)."""

    slope: float
    offset: float

    def probabilities(self, scores: Floats) -> Floats:
        return np.exp(-np.logaddexp(0, -(self.slope * scores + self.offset)))


def fit_calibration(scores: Floats, hits: NDArray[np.bool_]) -> Calibration:
    """Logistic regression, with a slope that is not negative, so that the ranking stays.

    As in Platt scaling, the targets lie a little inside 0 and 1. That keeps the slope finite where
    the scores tell all hits from all false alarms.
    """
    from scipy.optimize import minimize  # `spot` need not wait for it

    if not len(scores):
        return Calibration(0.0, 0.0)
    targets = np.where(hits, 1 - 1 / (hits.sum() + 2), 1 / ((~hits).sum() + 2))
    mean, spread = scores.mean(), scores.std() or 1.0
    inputs = np.column_stack(((scores - mean) / spread, np.ones(len(scores))))

    def cross_entropy(weights: Floats) -> tuple[float, Floats]:
        logits = inputs @ weights
        log_total = np.logaddexp(0, logits)
        errors = np.exp(logits - log_total) - targets
        return float(np.sum(log_total - targets * logits)), errors @ inputs

    slope, offset = minimize(
        cross_entropy, np.zeros(2), jac=True, bounds=[(0, None), (None, None)]
    ).x
    return Calibration(float(slope / spread), float(offset - slope * mean / spread))


def worth_accepting(
    keyword: Ints, probabilities: Floats, seconds: float, beta: float
) -> NDArray[np.bool_]:
    """Which detections in so much audio raise the expected term-weighted value.

    A keyword is expected N times, the sum of its probabilities. A hit gains 1 / N and a false alarm
    costs β / (T − N), so a detection pays if p > βN / (T + (β − 1)N).
    """
    expected = np.bincount(keyword, probabilities)[keyword]
    return probabilities * (seconds + (beta - 1) * expected) > beta * expected
