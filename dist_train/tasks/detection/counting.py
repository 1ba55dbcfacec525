"""What a detector finds and misses, from the alignment of its phones with the reference.

Canterla and Johnsen, "Minimum detection error training of subword detectors", section II-B.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import kaldialign
import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Int32s

GAP = ""


class Counts(NamedTuple):
    """How often each outcome occurs for a class. Each field is a number or an array."""

    hits: Floats
    substitutions: Floats  # of the class by another
    deletions: Floats
    insertions: Floats
    confusions: Floats  # of another with the class: the paper's S_ac

    @property
    def examples(self) -> Floats:
        return self.hits + self.substitutions + self.deletions

    @property
    def false_alarms(self) -> Floats:
        return self.insertions + self.confusions


OUTCOMES = len(Counts._fields)
# Indexed by reference and hypothesis: another phone, the class, a gap. OUTCOMES counts as nothing.
_OUTCOME = np.array([[OUTCOMES, 4, OUTCOMES], [1, 0, 2], [OUTCOMES, 3, OUTCOMES]])


class AlignedStrings(NamedTuple):
    """Pairs of strings, aligned label by label. One alignment serves every class."""

    pairs: int
    pair: Int32s  # [links]
    names: list[str]  # GAP, and then the labels that occur
    labels: NDArray[np.int16]  # [2, links] indices of `names`: reference and hypothesis


def align_strings(pairs: Iterable[tuple[Sequence[str], Sequence[str]]]) -> AlignedStrings:
    """Align each pair with NIST's costs, under which a hit and two gaps beat two substitutions."""
    links = [kaldialign.align(ref, hyp, GAP, sclite_mode=True) for ref, hyp in pairs]
    pair = np.repeat(np.arange(len(links), dtype=np.int32), list(map(len, links)))
    flat = list(chain.from_iterable(chain.from_iterable(links)))
    index = {name: number for number, name in enumerate(dict.fromkeys([GAP, *flat]))}
    labels = np.fromiter(map(index.__getitem__, flat), np.int16).reshape(-1, 2).T.copy()
    return AlignedStrings(len(links), pair, list(index), labels)


def count_outcomes(aligned: AlignedStrings, members: Sequence[str]) -> Floats:
    """Count a class's [pairs, outcomes]. One phone of the class for another is a hit."""
    kinds = np.array([2, *(name in members for name in aligned.names[1:])], np.int8)
    reference, hypothesis = kinds.take(aligned.labels)
    cells = aligned.pair * (OUTCOMES + 1) + _OUTCOME.take(3 * reference + hypothesis)
    counts = np.bincount(cells, minlength=aligned.pairs * (OUTCOMES + 1))
    return counts.reshape(-1, OUTCOMES + 1)[:, :OUTCOMES].astype(np.float64)


def as_counts(outcomes: Floats) -> Counts:
    """Name the columns of [..., outcomes]."""
    return Counts(*np.moveaxis(outcomes, -1, 0))
