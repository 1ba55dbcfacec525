"""The phones that a recognizer would put in the place of each true phone."""

from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.competition import Competition
from dist_train.graphs.lattice import Lattice, rescore, segment_totals
from dist_train.graphs.phone_string import PhoneString
from dist_train.models.scores import Scores
from dist_train.models.topology import Topology, count_phones


class RivalPhones(NamedTuple):
    truth: PhoneString
    topology: Topology
    tokens: Ints  # the positions in `truth` that are not silence
    posteriors: Floats  # [tokens, phones] of the lattice's phones at the same time

    def confusions(self) -> Floats:
        """[true phones, recognized phones] expected counts."""
        counts = np.zeros((count_phones(self.topology),) * 2)
        np.add.at(counts, self.truth.contexts.phone[self.tokens], self.posteriors)
        return counts

    def pairs(self) -> Floats:
        """[phones, next phones] counts in the true string, which has silence around it."""
        string = np.pad(self.truth.contexts.phone, 1, constant_values=self.topology.silence)
        counts = np.zeros((count_phones(self.topology),) * 2)
        np.add.at(counts, (string[:-1], string[1:]), 1)
        return counts

    def bigram_leads(self, chosen: Ints, pairs: Floats) -> Floats:
        """[tokens, competitors] log P(string with the competitor) − log P(true string)."""
        bigram = np.log((pairs + 1) / (pairs + 1).sum(axis=1, keepdims=True))
        _, left, true, right = (each[self.tokens, None] for each in self.truth.contexts)
        return (
            bigram[left, chosen] + bigram[chosen, right] - bigram[left, true] - bigram[true, right]
        )

    def best(self, count: int, confusions: Floats) -> Ints:
        """[tokens, count]: the lattice's other phones, and then the ones most often confused."""
        true, phones = self.truth.contexts.phone[self.tokens], np.arange(len(confusions))
        barred = (phones == true[:, None]) | (phones == self.topology.silence)
        ranked = np.lexsort((-confusions[true], -self.posteriors, barred))
        return ranked[:, : min(count, len(phones) - 2)]


def rival_phones(competition: Competition[Lattice], scores: Scores) -> RivalPhones:
    """Two phones are at the same time if each covers the other's middle frame."""
    lattice, truth, topology = competition.everything, competition.truth, competition.topology
    (hmm, start, end), edges = lattice.segments, truth.boundaries
    position = np.searchsorted(edges, (start + end) // 2, "right") - 1
    middle = (edges[position] + edges[position + 1]) // 2
    mass = segment_totals(lattice, rescore(lattice, scores).crossings)
    posteriors = np.zeros((len(edges) - 1, count_phones(topology)))
    np.add.at(
        posteriors, (position, topology.phone[hmm]), mass * (start <= middle) * (middle < end)
    )
    tokens = np.flatnonzero(truth.contexts.phone != topology.silence)
    return RivalPhones(truth, topology, tokens, posteriors[tokens])
