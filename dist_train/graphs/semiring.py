"""The three semirings that one recursion runs in."""

import math

from dist_train.common.compiled import inline

BEST = 0  # log scores, and alternatives compete: Viterbi
LOG = 1  # log scores, and alternatives add: safe at any range, but slow
PROBABILITY = 2  # alternatives add, with no log-add: fast, and needs rescaling in each frame


@inline
def zero(semiring: int) -> float:
    return 0.0 if semiring == PROBABILITY else -math.inf


@inline
def from_log(semiring: int, score: float) -> float:
    return math.exp(score) if semiring == PROBABILITY else score


@inline
def to_log(semiring: int, value: float) -> float:
    return math.log(value) if semiring == PROBABILITY else value


@inline
def to_probability(semiring: int, value: float) -> float:
    return value if semiring == PROBABILITY else math.exp(value)


@inline
def times(semiring: int, a: float, b: float) -> float:
    return a * b if semiring == PROBABILITY else a + b


@inline
def plus(semiring: int, a: float, b: float) -> float:
    if semiring == PROBABILITY:
        return a + b
    if semiring == BEST:
        return max(a, b)
    return log_add(a, b)


@inline
def log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))
