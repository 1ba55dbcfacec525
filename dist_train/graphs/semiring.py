"""The three arithmetics that one recursion runs in."""

import math

from dist_train.common.compiled import inline

BEST = 0  # log scores, and alternatives compete: Viterbi
LOG = 1  # log scores, and alternatives add: safe at any range, but slow
PROBABILITY = 2  # alternatives add, with no log-add: fast, and needs rescaling in each frame


@inline
def zero(ring: int) -> float:
    return 0.0 if ring == PROBABILITY else -math.inf


@inline
def from_log(ring: int, score: float) -> float:
    return math.exp(score) if ring == PROBABILITY else score


@inline
def to_log(ring: int, value: float) -> float:
    return math.log(value) if ring == PROBABILITY else value


@inline
def to_probability(ring: int, value: float) -> float:
    return value if ring == PROBABILITY else math.exp(value)


@inline
def times(ring: int, a: float, b: float) -> float:
    return a * b if ring == PROBABILITY else a + b


@inline
def inverse(ring: int, value: float) -> float:
    return 1.0 / value if ring == PROBABILITY else -value


@inline
def plus(ring: int, a: float, b: float) -> float:
    if ring == PROBABILITY:
        return a + b
    if ring == BEST:
        return max(a, b)
    return log_add(a, b)


@inline
def log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))
