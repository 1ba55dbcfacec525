"""Lattice-free MMI: the log posterior of the aligned phones, among all strings of a phone n-gram.

Povey and others, "Purely sequence-trained neural networks for ASR based on lattice-free MMI". The
numerator is the alignment's phones at any times, and the utterances are whole.
"""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from dist_train.common.arrays import Floats, Ints
from dist_train.common.errors import UserError
from dist_train.criteria.aligned import (
    Aligned,
    OnAlignment,
    frame_posteriors,
    log_priors,
    state_counts,
)
from dist_train.criteria.base import Outcome
from dist_train.graphs.dense_sums import DenseGraph, dense_forward_backward
from dist_train.graphs.phone_ngram import PhoneNgram, ngram_counts
from dist_train.models.scores import Posteriors, Scores
from dist_train.models.topology import Topology, count_phones
from dist_train.models.tying import MOST_PHONES

SLACK = 1  # frames by which a state may be early or late, and still get no boost


class Denominator(NamedTuple):
    ngram: PhoneNgram
    graph: DenseGraph
    priors: Floats


class LatticeFreeMutualInformation(OnAlignment):
    name: Literal["lf_mmi"] = "lf_mmi"
    order: int | None = Field(
        None, ge=2, le=3, description="Of the phone n-gram: by default 3, and for triphones 2."
    )
    cross_entropy: float = Field(
        0.1, ge=0, description="The weight of `ce`, which holds the phones to their times."
    )
    boost: float = Field(
        0, ge=0, description="Log score that competitors gain for each frame in a wrong state."
    )

    def survey(self, supervision: Aligned) -> Floats:
        if (phones := count_phones(supervision.topology)) > MOST_PHONES:
            raise UserError(
                f"the lexicon has {phones} phones, past lf_mmi's limit of {MOST_PHONES}"
            )
        return np.append(state_counts(supervision), ngram_counts(supervision.contexts, phones))

    def summary(self, surveyed: Floats, topology: Topology) -> Denominator:
        states, ngrams = np.split(surveyed, [topology.states.max() + 1])
        has_rights = (topology.in_context != topology.in_context[..., :1]).any()
        ngram = PhoneNgram.estimate(ngrams, self.order or (2 if has_rights else 3), topology)
        return Denominator(ngram, DenseGraph.of(ngram.graph()), log_priors(states))

    def evaluate(self, supervision: Aligned, scores: Scores) -> Outcome[Posteriors]:
        ngram, graph, priors = supervision.corpus
        string = DenseGraph.of(ngram.string(supervision.contexts))
        numerator, gradient = dense_forward_backward(string, scores, in_logs=True)
        denominator = dense_forward_backward(graph, self._boosted(scores, supervision.states))
        denominator.posteriors.add_to(gradient, -1.0)
        objective = numerator - denominator.log_total
        if self.cross_entropy:
            by_frame, slopes = frame_posteriors(scores, priors, supervision.states)
            objective += self.cross_entropy * by_frame
            gradient.frames[:] += self.cross_entropy * slopes
        return Outcome(objective, gradient)

    def _boosted(self, scores: Scores, states: Ints) -> Scores:
        if not self.boost:
            return scores
        frames, times = scores.frames + self.boost, np.arange(len(states))[:, None]
        right = times, states.take(times + np.arange(-SLACK, SLACK + 1), mode="clip")
        frames[right] = scores.frames[right]
        return scores._replace(frames=frames)
