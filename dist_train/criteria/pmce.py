"""P-MCE: one token for each phone of the transcript, against strings that differ in that phone.

Fu, He and Deng, "Phone-discriminating minimum classification error (P-MCE) training for phonetic
recognition".
"""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import OfPathSums, Outcome, Renewable
from dist_train.criteria.competing_phones import CompetingPhones, competing_phones
from dist_train.criteria.competition import LatticeKey, on_lattice
from dist_train.criteria.losses import CompetitorsLoss
from dist_train.criteria.token_loss import TokenLoss
from dist_train.graphs.graph import NoPathError
from dist_train.graphs.lattice import LatticeSettings
from dist_train.graphs.segments import used_cells
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.substitutions import Substitutions, substitute
from dist_train.graphs.summed import Gradient, Summed, Sums
from dist_train.models.scores import Cells, Scores


class PhoneTokens(NamedTuple):
    competing: CompetingPhones
    strings: Substitutions
    head_starts: Floats  # [tokens, competitors] the part of a log ratio that no score changes
    wanted: Cells


class PhoneClassificationError(TokenLoss, CompetitorsLoss, Renewable, OfPathSums[PhoneTokens]):
    surveys: ClassVar[bool] = True

    name: Literal["pmce"] = "pmce"
    competitors: int = Field(1, ge=1, description="Competing phones for each true phone.")
    margin: float = Field(0.0, ge=0, description="The lead asked for, per frame of the phone.")
    bigram_weight: float = Field(
        1.0, ge=0, description="Factor on a phone bigram of the aligned training data."
    )
    slack: int = Field(15, ge=0, description="Frames that a phone boundary may move either way.")
    lattice: LatticeKey = LatticeSettings()

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> PhoneTokens:
        scores = score()
        competing = competing_phones(on_lattice(space, words, lambda: scores, self.lattice), scores)
        return self._tokens(competing, competing.confusions(), competing.pairs())

    def survey(self, supervision: PhoneTokens) -> Floats:
        return np.stack((supervision.competing.confusions(), supervision.competing.pairs()))

    def complete(self, supervision: PhoneTokens, surveyed: Floats) -> PhoneTokens:
        return self._tokens(supervision.competing, *surveyed)

    def _tokens(self, competing: CompetingPhones, confusions: Floats, pairs: Floats) -> PhoneTokens:
        chosen = competing.best(self.competitors, confusions)
        reference, topology, tokens, _ = competing
        strings = substitute(reference, topology, tokens, chosen, self.slack)
        margins = self.margin * np.diff(reference.boundaries)[tokens, None]
        head_starts = margins + self.bigram_weight * competing.bigram_ratios(chosen, pairs)
        cells = used_cells(strings.competing.reach(), topology)
        return PhoneTokens(competing, strings, head_starts, cells)

    def sums(self, supervision: PhoneTokens) -> list[Summed]:
        strings = supervision.strings
        return [Summed(strings.reference), Summed(strings.competing, by_arc=True)]

    def outcome(self, supervision: PhoneTokens, sums: Sums[Gradient]) -> Outcome[Gradient]:
        _, strings, head_starts, _ = supervision
        log_right, right = sums.values[0], sums.gradient(0)
        if log_right == -np.inf:
            raise NoPathError("its phones are impossible")
        totals = sums.log_through(1)[strings.detours]
        loss, weights = self.competitors_loss(totals - log_right + head_starts)

        # A second pass, in which each competitor's paths sum to its weight, gives their posteriors.
        counted, log_weights = weights > 0, np.full(weights.shape, -np.inf)
        log_weights[counted] = np.log(weights[counted]) - totals[counted]
        wrong = sums.reweighted_gradient(1, strings.weighted(log_weights))
        gradient = right.minus(wrong).scaled(weights.sum())
        return self.of_tokens(len(weights), loss, gradient, lambda: right)
