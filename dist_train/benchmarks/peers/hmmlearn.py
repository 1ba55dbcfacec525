"""hmmlearn's scoring and forward-backward. Its accumulation and its update are not charged."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from dist_train.benchmarks.peers.work import PeerNetwork, Work
from dist_train.benchmarks.timing import Pass, Side, timed

INSTALLED = find_spec("hmmlearn") is not None


def baum_welch(work: Work) -> Side:
    from hmmlearn.hmm import GMMHMM

    model = work.model
    weights, means, variances = (
        each.reshape(model.num_states, -1, *each.shape[1:])
        for each in (model.weights, model.means, model.variances)
    )

    def hmm(network: PeerNetwork) -> Any:
        states, start, moves, _ = network
        made = GMMHMM(len(states), weights.shape[1], covariance_type="diag")
        made.startprob_, made.transmat_ = start / start.sum(), moves / moves.sum(1, keepdims=True)
        made.weights_, made.means_, made.covars_ = weights[states], means[states], variances[states]
        return made

    pairs = list(zip(map(hmm, work.networks), work.features, strict=True))
    states = np.concatenate([each.states for each in work.networks])

    def iterate() -> Pass:
        seconds, counts = timed(lambda: [each.predict_proba(x).sum(axis=0) for each, x in pairs])
        return Pass(seconds, np.bincount(states, np.concatenate(counts), model.num_states))

    return iterate
