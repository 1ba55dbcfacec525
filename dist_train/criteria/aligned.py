"""What the criteria share that need only a transcript's alignment, and counts over the corpus."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Ints
from dist_train.criteria.base import Criterion, Renewable
from dist_train.graphs.phone_string import PhoneString, best_string
from dist_train.graphs.space import SearchSpace
from dist_train.models.scores import Scores
from dist_train.models.topology import Contexts, Topology

BEAM = 30.0


class Aligned(NamedTuple):
    contexts: Contexts  # of each phone
    states: Ints  # [frames]
    topology: Topology
    corpus: Any = None  # what the criterion has made of its survey

    @property
    def wanted(self) -> Ints:
        return np.arange(self.topology.states.max() + 1)

    def retimed(self, times: Ints) -> "Aligned":
        """The supervision of the same speech at another pace: frame t is the old `times[t]`."""
        return self._replace(states=self.states[times])


class OnAlignment(Renewable, Criterion[Aligned]):
    """A criterion with no competitors of an utterance's own. It can train a new network."""

    surveys: ClassVar[bool] = True
    has_reference: ClassVar[bool] = False

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> Aligned:
        numerator = space.numerator(words)
        string = best_string(numerator, score(), BEAM)
        return self.from_alignment(string, space.topology)

    def from_alignment(self, string: PhoneString, topology: Topology) -> Aligned:
        return Aligned(string.contexts, string.states, topology)

    def complete(self, supervision: Aligned, surveyed: Any) -> Aligned:
        return supervision._replace(corpus=surveyed)


def state_counts(supervision: Aligned) -> Floats:
    return np.bincount(supervision.states, minlength=len(supervision.wanted)).astype(np.float64)


def log_priors(counts: Floats) -> Floats:
    return np.log((counts + 1) / (counts + 1).sum())


def frame_posteriors(scores: Scores, priors: Floats, states: Ints) -> tuple[float, Floats]:
    """Σ_t log P(s_t | x_t), where P ∝ exp(score + log prior); and its derivative by the scores."""
    joint, cells = scores.frames + priors, (np.arange(len(states)), states)
    joint -= joint.max(axis=1, keepdims=True)
    right = joint[cells]
    totals = np.exp(joint, out=joint).sum(axis=1)
    joint *= -1 / totals[:, None]
    joint[cells] += 1
    return float((right - np.log(totals)).sum()), joint
