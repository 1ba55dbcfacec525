"""References that allow several wordings, as sclite's do: choosing the nearest to a hypothesis."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dist_train.common.arrays import Ints

Choice: TypeAlias = list[list[str]]  # the wordings of one stretch of a reference; one may be empty


def nearest_wording(reference: Sequence[Choice], hypothesis: Sequence[str]) -> list[str]:
    """The wording with the fewest errors. In a tie, each choice takes its earliest."""
    if all(len(choice) == 1 for choice in reference):
        return [word for (words,) in reference for word in words]
    found, insertions = np.array(hypothesis, object), np.arange(len(hypothesis) + 1)
    # For each choice, the fewest errors after it, by how many of the hypothesis's words are left.
    remaining = [insertions]
    for choice in reference[:0:-1]:
        rows = [_advanced(remaining[-1], words[::-1], found[::-1]) for words in choice]
        remaining.append(np.min(rows, axis=0))
    errors, wording = insertions, []
    for choice, after in zip(reference, reversed(remaining), strict=True):
        rows = [_advanced(errors, words, found) for words in choice]
        best = int(np.argmin([(row + after[::-1]).min() for row in rows]))
        errors = rows[best]
        wording += choice[best]
    return wording


def _advanced(errors: Ints, words: Sequence[str], hypothesis: np.ndarray) -> Ints:
    """The edit distances to each prefix of the hypothesis, once the reference has these words."""
    places = np.arange(len(errors))
    for word in words:
        row = errors + 1
        row[1:] = np.minimum(row[1:], errors[:-1] + (hypothesis != word))
        errors = np.minimum.accumulate(row - places) + places
    return errors
