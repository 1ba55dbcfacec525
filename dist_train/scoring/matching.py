"""Matching detections with occurrences, one to one and by time."""

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats
from dist_train.common.word_spans import WordSpans


def may_match(found: WordSpans, reference: WordSpans) -> NDArray[np.bool_]:
    """[detections, occurrences]: the same word, and the detection's middle in the occurrence."""
    middle = (found.start + found.end)[:, None] / 2
    inside = (reference.start <= middle) & (middle < reference.end)
    return (found.word[:, None] == reference.word) & inside


def match(found: WordSpans, scores: Floats, reference: WordSpans) -> NDArray[np.bool_]:
    """Which detections are hits. A second detection of one occurrence is a false alarm.

    The higher score chooses first, so a threshold never changes the verdict on what it keeps.
    """
    free, hits = may_match(found, reference), np.zeros(len(scores), bool)
    last = np.minimum(found.end[:, None], reference.end)
    overlap = last - np.maximum(found.start[:, None], reference.start)
    candidates = np.flatnonzero(free.any(axis=1))
    for index in candidates[np.argsort(-scores[candidates], kind="stable")]:
        if free[index].any():
            hits[index] = True
            free[:, np.argmax(np.where(free[index], overlap[index], -1))] = False
    return hits
