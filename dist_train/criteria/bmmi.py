"""Boosted MMI: a competing path gains e^boost for every frame that it spends in a wrong phone.

Silence is never wrong. Povey and others, "Boosted MMI for model and feature-space discriminative
training".
"""

from typing import Literal

from pydantic import Field

from dist_train.common.arrays import Floats
from dist_train.criteria.competition import AnyCompetition, SequenceCriterion
from dist_train.criteria.mmi import log_posterior
from dist_train.graphs.lattice import Lattice
from dist_train.graphs.summed import Summed
from dist_train.models.topology import state_phones


class BoostedMutualInformation(SequenceCriterion):
    name: Literal["bmmi"] = "bmmi"
    boost: float = Field(0.1, ge=0, description="Log score added for each frame in a wrong phone.")

    def sums(self, supervision: AnyCompetition) -> list[Summed]:
        numerator, paths = Summed(supervision.numerator), supervision.denominator
        topology = supervision.topology
        if not isinstance(paths, Lattice):
            phones = state_phones(topology)
            wrong = phones[supervision.reference.states, None] != phones
            return [
                numerator,
                Summed(paths, bonus=self.boost * (wrong & (phones != topology.silence))),
            ]
        # A lattice's phones have fixed frames, so their boost is a weight.
        hmm, start, end = paths.segments
        spoken = topology.phone[hmm] != topology.silence
        wrong = spoken * (end - start - supervision.right_frames(paths.segments))
        weight = paths.graph.weight + self.boost * paths.by_arc(wrong)
        return [numerator, Summed(paths._replace(graph=paths.graph._replace(weight=weight)))]

    def of_sums(self, sums: Floats) -> tuple[float, Floats]:
        return log_posterior(sums)
