"""P-MCE against substrings: each true phone against the lattice's detours that get it wrong.

This is the future work of Fu, He and Deng, "Phone-discriminating minimum classification error
(P-MCE) training for phonetic recognition".
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import OfPathSums, Outcome, Renewable
from dist_train.criteria.competition import Competition, LatticeKey, on_lattice
from dist_train.criteria.token_loss import TokenLoss
from dist_train.graphs.detours import one_detour
from dist_train.graphs.lattice import (
    Lattice,
    LatticeSettings,
    segment_totals,
)
from dist_train.graphs.restrict import restrict
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Gradient, Summed, Sums
from dist_train.models.scores import Cells, Scores

SMALLEST_SHARE = 1e-250  # of all detours' mass; a token with less has no competitor


class Errors(NamedTuple):
    """The wrong phones of the detours, once for each true phone that they overlap."""

    segment: Ints
    token: Ints
    share: Floats  # of the shorter phone that the overlap takes


class SubstringTokens(NamedTuple):
    numerator: Lattice
    detours: Lattice
    errors: Errors
    tokens: int  # the true phones, and the silences, in which words can be inserted
    wanted: Cells | Ints


class SubstringClassificationError(TokenLoss, Renewable, OfPathSums[SubstringTokens]):
    name: Literal["pmce_substrings"] = "pmce_substrings"
    lattice: LatticeKey = LatticeSettings()

    @property
    def only_searches(self) -> bool:
        return True

    def prepare(
        self, space: SearchSpace, words: Ints, score: Callable[[], Scores]
    ) -> SubstringTokens:
        competition = on_lattice(space, words, score, self.lattice)
        numerator, lattice, wanted, reference, _ = competition
        right = restrict(lattice.graph, words)[1]
        errors = _errors(competition, lattice.segment[right])
        tokens = len(reference.contexts.phone)
        return SubstringTokens(numerator, one_detour(lattice, right), errors, tokens, wanted)

    def sums(self, supervision: SubstringTokens) -> list[Summed]:
        wrong = [Summed(supervision.detours, by_arc=True)] if len(supervision.errors.token) else []
        return [Summed(supervision.numerator), *wrong]

    def outcome(self, supervision: SubstringTokens, sums: Sums[Gradient]) -> Outcome[Gradient]:
        """A token's d is log(Σ share·P(X, detour) / P(X, transcript)), over its errors."""
        _, detours, (segment, token, share), tokens, _ = supervision
        gradient, loss = sums.zeros(), 0.0
        if len(token):
            log_right, log_wrong = sums.values
            mass = np.bincount(token, share * segment_totals(detours, sums.crossings(1))[segment])
            contested = mass > SMALLEST_SHARE
            losses, slopes = self.losses(np.log(mass[contested]) + log_wrong - log_right)
            # A detour's paths weigh what its errors add to the losses.
            by_mass, loss = np.zeros(len(mass)), float(losses.sum())
            by_mass[contested] = slopes / mass[contested]
            gains = np.bincount(segment, share * by_mass[token], len(detours.segments.hmm))
            by_arc = detours.by_arc(gains.astype(np.float64))
            sums.add_gain(1, by_arc, gradient, -1.0, normalised=False)
            sums.add(0, gradient, slopes.sum())
        return self.of_tokens(tokens, loss, gradient, lambda: sums.gradient(0))


def _errors(competition: Competition[Lattice], right_segments: Ints) -> Errors:
    """A phone is wrong where the true one differs, unless a path of the transcript has it too."""
    hmm, start, end = segments = competition.denominator.segments
    segment, token, overlap = competition.overlaps(segments)
    wrong = competition.topology.phone[hmm[segment]] != competition.reference.contexts.phone[token]
    wrong &= ~np.isin(segment, right_segments)
    shorter = np.minimum((end - start)[segment], np.diff(competition.reference.boundaries)[token])
    return Errors(segment[wrong], token[wrong], (overlap / shorter)[wrong])
