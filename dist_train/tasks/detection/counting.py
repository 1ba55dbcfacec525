"""What a detector finds and misses, from the alignment of its phones with the reference.

Canterla and Johnsen, "Minimum detection error training of subword detectors", section II-B.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import kaldialign
import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Ints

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
    pair: Ints  # [links]
    labels: NDArray[np.str_]  # [links, 2]: reference and hypothesis, or GAP


def align_strings(pairs: Iterable[tuple[Sequence[str], Sequence[str]]]) -> AlignedStrings:
    """Align each pair with NIST's costs, under which a hit and two gaps beat two substitutions."""
    links = [kaldialign.align(ref, hyp, GAP, sclite_mode=True) for ref, hyp in pairs]
    pair = np.repeat(np.arange(len(links)), list(map(len, links)))
    labels = np.array([link for each in links for link in each], np.str_).reshape(-1, 2)
    return AlignedStrings(len(links), pair, labels)


def count_outcomes(aligned: AlignedStrings, members: Sequence[str]) -> Floats:
    """Count a class's [pairs, outcomes]. One phone of the class for another is a hit."""
    reference, hypothesis = (np.isin(aligned.labels, members) + 2 * (aligned.labels == GAP)).T
    counts = np.zeros((aligned.pairs, OUTCOMES + 1))
    np.add.at(counts, (aligned.pair, _OUTCOME[reference, hypothesis]), 1)
    return counts[:, :OUTCOMES]


def as_counts(outcomes: Floats) -> Counts:
    """Name the columns of [..., outcomes]."""
    return Counts(*np.moveaxis(outcomes, -1, 0))
