"""The phones that a recognizer would put in the place of each reference phone."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.competition import Competition
from dist_train.graphs.lattice import Lattice, rescore, segment_totals
from dist_train.graphs.phone_string import PhoneString
from dist_train.models.scores import Scores
from dist_train.models.topology import Topology, count_phones


class CompetingPhones(NamedTuple):
    reference: PhoneString
    topology: Topology
    tokens: Ints  # the positions in `reference` that are not silence
    posteriors: Floats  # [tokens, phones] of the lattice's phones at the same time

    def confusions(self) -> Floats:
        """The expected counts of [reference phones, recognized phones]."""
        counts = np.zeros((count_phones(self.topology),) * 2)
        np.add.at(counts, self.reference.contexts.phone[self.tokens], self.posteriors)
        return counts

    def pairs(self) -> Floats:
        """The counts of [phones, next phones] in the reference, with silence around it."""
        string = np.pad(self.reference.contexts.phone, 1, constant_values=self.topology.silence)
        counts = np.zeros((count_phones(self.topology),) * 2)
        np.add.at(counts, (string[:-1], string[1:]), 1)
        return counts

    def bigram_ratios(self, chosen: Ints, pairs: Floats) -> Floats:
        """The [tokens, competitors] log P(string with the competitor) − log P(reference)."""
        bigram = np.log((pairs + 1) / (pairs + 1).sum(axis=1, keepdims=True))
        _, left, own, right = (each[self.tokens, None] for each in self.reference.contexts)
        return bigram[left, chosen] + bigram[chosen, right] - bigram[left, own] - bigram[own, right]

    def best(self, count: int, confusions: Floats) -> Ints:
        """Choose [tokens, count] competitors: the lattice's, and then the most often confused."""
        own, phones = self.reference.contexts.phone[self.tokens], np.arange(len(confusions))
        barred = (phones == own[:, None]) | (phones == self.topology.silence)
        ranked = np.lexsort((-confusions[own], -self.posteriors, barred))
        return ranked[:, : min(count, len(phones) - 2)]


def competing_phones(competition: Competition[Lattice], scores: Scores) -> CompetingPhones:
    """Match a lattice's phones to the reference's: each must cover the other's middle frame."""
    _, lattice, _, reference, topology = competition
    (hmm, start, end), edges = lattice.segments, reference.boundaries
    position = np.searchsorted(edges, (start + end) // 2, "right") - 1
    middle = (edges[position] + edges[position + 1]) // 2
    mass = segment_totals(lattice, rescore(lattice, scores).crossings)
    posteriors = np.zeros((len(edges) - 1, count_phones(topology)))
    covers = (start <= middle) & (middle < end)
    np.add.at(posteriors, (position, topology.phone[hmm]), mass * covers)
    tokens = np.flatnonzero(reference.contexts.phone != topology.silence)
    return CompetingPhones(reference, topology, tokens, posteriors[tokens])
