"""Minimum-error training of a keyword spotter.

Komori and Rainton, "Minimum error classification training for HMM-based keyword spotting".
"""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, InstanceOf

from dist_train.common.arrays import Floats, Ints
from dist_train.common.word_spans import WordSpans
from dist_train.criteria.base import Criterion, OfPathSums, Outcome, Renewable
from dist_train.criteria.losses import SmoothedLoss
from dist_train.graphs.keyword_posteriors import propose
from dist_train.graphs.keywords import KeywordNetwork
from dist_train.graphs.lattice import Lattice, LatticeSettings
from dist_train.graphs.phone_string import word_spans
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Gradient, Summed, Sums
from dist_train.models.scores import Cells, Scores
from dist_train.models.topology import Topology, state_phones
from dist_train.scoring.matching import match, may_match
from dist_train.tasks.spotting.base import SpotterKeys, aligned
from dist_train.tasks.spotting.search import Search

LATTICE_KEYS = "lattice", "tokens", "posterior_scale"  # of no use against the garbage loop


class MinimumErrorKeys(SpotterKeys, Renewable):
    per_utterance: ClassVar[bool] = True

    name: Literal["minimum_error"] = "minimum_error"
    trains: Literal["all", "keywords", "garbage"] = Field(
        "all", description="Every model, the words' phones alone, or the garbage model alone."
    )
    slope: float = Field(0.05, gt=0, description="α: the higher, the sharper the step.")
    midpoint: float = Field(0.0, description="β: below 0, a narrow win counts as an error.")
    miss_cost: float = Field(1.0, ge=0, description="The cost of a missed keyword.")
    false_alarm_cost: float = Field(1.0, ge=0, description="The cost of a false alarm.")
    regenerate_every: int = Field(
        1, ge=0, description="Iterations between searches for false alarms; 0 searches once."
    )
    lattice: LatticeSettings | None = Field(
        None, description="A table: how lattices of competing words are made; else as in spotting."
    )
    tokens: Literal["keywords", "words"] | None = Field(
        None, description='Whose errors count: all competing `"words"`, or else the `"keywords"`.'
    )
    posterior_scale: float | None = Field(
        None, gt=0, description="A factor on a lattice's path scores; below 1, more paths count."
    )

    def criterion(self, search: Search) -> Criterion[Any]:
        if isinstance(search, KeywordNetwork):
            return MinimumError(**dict(self), network=search)
        decoder = search.decoder
        usual = LatticeSettings(search_beam=decoder.beam, max_active=decoder.max_active)
        scale = (self.posterior_scale or 1) / decoder.weights.lm_weight
        own = {"acoustic_scale": scale, "lattice": self.lattice or usual}
        words = search.words if self.tokens == "words" else search.keywords
        return LatticeMinimumError(**dict(self) | own, keywords=tuple(words.tolist()))

    def gain(self, log_ratios: Floats, spoken: NDArray[np.bool_]) -> tuple[float, Floats]:
        """Minus the loss of equations 5 to 7, and its derivative by each token's log ratio.

        d is minus the log ratio of a keyword that was spoken, and that of a false alarm as it is.
        """
        signs = np.where(spoken, -1.0, 1.0)
        costs = np.where(spoken, self.miss_cost, self.false_alarm_cost)
        sigmoid = SmoothedLoss(slope=self.slope, offset=-self.slope * self.midpoint)
        losses, slopes = sigmoid.losses(signs * log_ratios)
        return -float(costs @ losses), -costs * signs * slopes

    def states_to_train(self, topology: Topology) -> NDArray[np.bool_] | None:
        if self.trains == "all":
            return None
        phones = state_phones(topology)
        garbage, silence = phones == phones[-1], phones == topology.silence
        return garbage if self.trains == "garbage" else ~(garbage | silence)


class LoopTokens(NamedTuple):
    keywords: WordSpans  # in the aligned reference
    false_alarms: WordSpans  # as the search proposed them
    wanted: Ints  # the states to score
    topology: Topology

    def rows(self) -> list[tuple[int, slice, bool]]:
        """Each token's word, its frames, and whether it was spoken."""
        return [
            (word, slice(start, end), spoken)
            for tokens, spoken in ((self.keywords, True), (self.false_alarms, False))
            for word, start, end in tokens.rows()
        ]


class MinimumError(MinimumErrorKeys, OfPathSums[LoopTokens]):
    """The paper's form: in a token's frames, its keyword meets the loop's best other path."""

    network: InstanceOf[KeywordNetwork]

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> LoopTokens:
        scores, network, topology = score(), self.network, space.topology
        reference = word_spans(aligned(space, words, scores), topology.silence)
        found = network.search(scores)
        return LoopTokens(
            reference.only(np.isin(reference.word, network.keywords)),
            found.only(may_match(found, reference).sum(axis=1) == 0),
            network.states,
            topology,
        )

    def sums(self, supervision: LoopTokens) -> list[Summed]:
        contest = self.network.contest
        return [each for word, frames, _ in supervision.rows() for each in contest(word, frames)]

    def outcome(self, supervision: LoopTokens, sums: Sums[Gradient]) -> Outcome[Gradient]:
        total, gradient = 0.0, sums.zeros()
        for token, (_, frames, spoken) in enumerate(supervision.rows()):
            own, competitor = 2 * token, 2 * token + 1
            log_ratio = sums.values[own] - sums.values[competitor]
            gain, slope = self.gain(np.array([log_ratio]), np.array([spoken]))
            total += gain
            by_ratio = sums.gradient(own).minus(sums.gradient(competitor))
            by_ratio.add_to(gradient.during(frames), slope.item())
        return Outcome(total, gradient)

    def trained_states(self, supervision: LoopTokens) -> NDArray[np.bool_] | None:
        return self.states_to_train(supervision.topology)


class LatticeTokens(NamedTuple):
    lattice: Lattice
    keywords: WordSpans  # in the aligned reference
    wanted: Cells


class LatticeMinimumError(MinimumErrorKeys, OfPathSums[LatticeTokens]):
    """Where words compete: the tokens are a lattice's proposals, with their posterior odds."""

    acoustic_scale: float = Field(gt=0)
    lattice: LatticeSettings
    keywords: tuple[int, ...]  # all words that count as such

    @property
    def search_key(self) -> Hashable:
        return self.acoustic_scale, self.lattice, self.keywords

    @property
    def only_searches(self) -> bool:
        return True

    def prepare(
        self, space: SearchSpace, words: Ints, score: Callable[[], Scores]
    ) -> LatticeTokens:
        lattice, alignment = space.denominator(words, score, self.lattice)
        reference = word_spans(alignment, space.topology.silence)
        cells = lattice.cells()
        return LatticeTokens(lattice, reference.only(np.isin(reference.word, self.keywords)), cells)

    def sums(self, supervision: LatticeTokens) -> list[Summed]:
        return [Summed(supervision.lattice, by_arc=True)]

    def outcome(self, supervision: LatticeTokens, sums: Sums[Gradient]) -> Outcome[Gradient]:
        lattice, reference, _ = supervision
        graph, crossings = lattice.graph, sums.crossings(0)
        proposals = propose(graph, lattice.time, crossings, np.array(self.keywords))
        log_odds, by_posterior = proposals.log_odds(crossings)
        hits = match(proposals.spans, log_odds, reference)
        total, by_log_ratio = self.gain(log_odds / self.acoustic_scale, hits)
        total -= self.miss_cost * (len(reference.word) - int(hits.sum()))  # no proposal fits these

        # A posterior is a mean over paths, so the chain rule gives an expected gain's derivative.
        gains, gradient = np.zeros(len(graph.hmm)), sums.zeros()
        gains[proposals.arcs] = (by_log_ratio * by_posterior / self.acoustic_scale)[proposals.owner]
        sums.add_gain(0, gains, gradient, 1.0, normalised=True)
        return Outcome(total, gradient)

    def trained_states(self, supervision: LatticeTokens) -> NDArray[np.bool_] | None:
        return self.states_to_train(supervision.lattice.graph.topology)
