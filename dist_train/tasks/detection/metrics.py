"""Measures of a detector. Each is a fraction of two linear functions of the counts."""

from abc import abstractmethod
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.common.settings import Settings
from dist_train.tasks.detection.counting import Counts, as_counts


class Metric(Settings):
    name: str

    @abstractmethod
    def fraction(self, counts: Counts) -> tuple[Floats, Floats]: ...

    def score(self, outcomes: Floats) -> Floats:
        """Score [..., outcomes]. Where the denominator is zero, it is one plus the numerator."""
        above, below = self.fraction(as_counts(outcomes))
        return np.where(below > 0, above / np.where(below > 0, below, 1), 1 + above)

    def weighted(self, outcomes: Floats) -> Floats:
        """Average the scores of [..., classes, outcomes], weighting a class by its examples."""
        examples = as_counts(outcomes).examples
        total = examples.sum(axis=-1, keepdims=True)
        weights = np.where(total > 0, examples / np.maximum(total, 1), 1 / examples.shape[-1])
        return (weights * self.score(outcomes)).sum(axis=-1)


class FBeta(Metric):
    name: Literal["f_beta"] = "f_beta"
    beta: float = Field(
        2.0, gt=0, description="Recall counts this many times as much as precision."
    )

    def fraction(self, counts: Counts) -> tuple[Floats, Floats]:
        found = counts.hits + counts.false_alarms
        return (1 + self.beta**2) * counts.hits, self.beta**2 * counts.examples + found


class FScore(Metric):
    name: Literal["f"] = "f"

    def fraction(self, counts: Counts) -> tuple[Floats, Floats]:
        return 2 * counts.hits, counts.examples + counts.hits + counts.false_alarms


class ClassAccuracy(Metric):
    name: Literal["accuracy"] = "accuracy"

    def fraction(self, counts: Counts) -> tuple[Floats, Floats]:
        return counts.hits - counts.insertions, counts.examples


class Precision(Metric):
    name: Literal["precision"] = "precision"

    def fraction(self, counts: Counts) -> tuple[Floats, Floats]:
        return counts.hits, counts.hits + counts.false_alarms


class Recall(Metric):
    name: Literal["recall"] = "recall"

    def fraction(self, counts: Counts) -> tuple[Floats, Floats]:
        return counts.hits, counts.examples


# Precision and recall are only reported: either alone has a trivial best.
AnyMetric: TypeAlias = Annotated[FScore | FBeta | ClassAccuracy, Field(discriminator="name")]
REPORTED = (FScore(), ClassAccuracy(), Precision(), Recall())


def percentages(outcomes: Floats, own: Metric) -> dict[str, float]:
    """The usual weighted scores of [classes, outcomes], and that of `own`, in percent."""
    return {metric.name: 100 * float(metric.weighted(outcomes)) for metric in (*REPORTED, own)}


def class_summary(outcomes: Floats, own: Metric) -> dict[str, float]:
    """The scores and the counts of one class, given its [outcomes]."""
    counts = as_counts(outcomes)
    whole = {"examples": counts.examples, **counts._asdict()}
    return percentages(outcomes[None], own) | {key: int(count) for key, count in whole.items()}
