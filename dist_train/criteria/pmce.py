"""P-MCE: one token for each phone of the transcript, against strings that differ in that phone.

Fu, He and Deng, "Phone-discriminating minimum classification error (P-MCE) training for phonetic
recognition".
"""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import Discriminative, Outcome
from dist_train.criteria.competition import LatticeKey, on_lattice
from dist_train.criteria.losses import RivalsLoss
from dist_train.criteria.rival_phones import RivalPhones, rival_phones
from dist_train.graphs.graph import NoPathError
from dist_train.graphs.lattice import LatticeSettings
from dist_train.graphs.segments import used_cells
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.substitutions import Substitutions, substitute
from dist_train.graphs.windows import windowed_forward_backward
from dist_train.models.emissions import Cells
from dist_train.models.scores import Scores


class Tokens(NamedTuple):
    rivals: RivalPhones
    strings: Substitutions
    head_starts: Floats  # [tokens, competitors] the part of a lead that no score changes
    wanted: Cells


class PhoneClassificationError(RivalsLoss, Discriminative[Tokens]):
    surveys: ClassVar[bool] = True

    name: Literal["pmce"] = "pmce"
    competitors: int = Field(1, ge=1, description="Competing phones for each true phone.")
    margin: float = Field(0.0, ge=0, description="The lead asked for, per frame of the phone.")
    bigram_weight: float = Field(
        1.0, ge=0, description="Factor on a phone bigram of the aligned training data."
    )
    slack: int = Field(15, ge=0, description="Frames that a phone boundary may move either way.")
    lattice: LatticeKey = LatticeSettings()

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> Tokens:
        scores = score()
        rivals = rival_phones(on_lattice(space, words, lambda: scores, self.lattice), scores)
        return self._tokens(rivals, rivals.confusions(), rivals.pairs())

    def survey(self, supervision: Tokens) -> Floats:
        return np.stack((supervision.rivals.confusions(), supervision.rivals.pairs()))

    def complete(self, supervision: Tokens, surveyed: Floats) -> Tokens:
        return self._tokens(supervision.rivals, *surveyed)

    def _tokens(self, rivals: RivalPhones, confusions: Floats, pairs: Floats) -> Tokens:
        chosen = rivals.best(self.competitors, confusions)
        strings = substitute(rivals.truth, rivals.topology, rivals.tokens, chosen, self.slack)
        margins = self.margin * np.diff(rivals.truth.boundaries)[rivals.tokens, None]
        head_starts = margins + self.bigram_weight * rivals.bigram_leads(chosen, pairs)
        cells = used_cells(strings.rivals.reach(), rivals.topology)
        return Tokens(rivals, strings, head_starts, cells)

    def evaluate(self, supervision: Tokens, scores: Scores) -> Outcome:
        _, strings, head_starts, _ = supervision
        right, _ = windowed_forward_backward(strings.reference, scores)
        if right.log_total == -np.inf:
            raise NoPathError("its phones are impossible")
        totals = windowed_forward_backward(strings.rivals, scores)[1][strings.detours]
        loss, weights = self.rivals_loss(totals - right.log_total + head_starts)

        # A second pass, in which each rival's paths sum to its weight, gives all their posteriors.
        counted, log_weights = weights > 0, np.full(weights.shape, -np.inf)
        log_weights[counted] = np.log(weights[counted]) - totals[counted]
        wrong, _ = windowed_forward_backward(strings.weighted(log_weights), scores)
        gradient = right.posteriors.minus(wrong.posteriors).scaled(weights.sum())
        return Outcome(-loss, gradient, lambda: right.posteriors)
