"""A toy acoustic model with no Gaussians: each state's score is linear in the features."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from dist_train.models.acoustic import AcousticModel, Scorer, Statistics
from dist_train.models.scores import Scores
from dist_train.models.topology import Topology
from dist_train.models.transforms import with_one


class Emissions(NamedTuple):
    scores: Scores
    inputs: np.ndarray  # [frames, dimensions + 1]


class LinearScorer(Scorer):
    def __init__(self, model, scale):
        self.weights, self.scale = model.weights, scale
        self.stays, visits = model.transition_scores()
        self.visits = scale * visits

    def score(self, features, wanted=None):
        inputs = with_one(features)
        frames = self.scale * (inputs @ self.weights.T + self.stays)
        return Emissions(Scores(frames, self.visits), inputs)


@dataclass
class LinearStatistics(Statistics):
    slopes: np.ndarray  # like the weights

    def add(self, emissions, objective, gradient, by_features=None):
        self.slopes += gradient.frames.T @ emissions.inputs
        self.count(objective, len(emissions.inputs))


@dataclass(frozen=True)
class LinearModel(AcousticModel):
    kind: ClassVar[str] = "linear"

    topology: Topology
    self_loops: np.ndarray
    weights: np.ndarray  # [states, dimensions + 1]

    @classmethod
    def like(cls, gmm):
        """The linear part of Gaussians that have the states' means and share one variance."""
        means = gmm.state_means()
        slopes = means / gmm.variances.mean(axis=0)
        return cls(gmm.topology, gmm.self_loops, np.c_[slopes, -0.5 * (slopes * means).sum(axis=1)])

    @property
    def size(self):
        return self.num_states

    def state_means(self):
        return self.weights[:, :-1]

    def scorer(self, acoustic_scale=1.0):
        return LinearScorer(self, acoustic_scale)

    def statistics(self):
        return LinearStatistics(np.zeros_like(self.weights))

    def gradient(self, statistics):
        return {"weights": statistics.slopes}

    def moved(self, steps):
        return replace(self, weights=self.weights + steps["weights"])

    def to_arrays(self):
        arrays = {name: np.asarray(value) for name, value in self.topology._asdict().items()}
        return arrays | {"self_loops": self.self_loops, "weights": self.weights}

    @classmethod
    def from_arrays(cls, arrays):
        *chains, silence = (arrays[name] for name in Topology._fields)
        return cls(Topology(*chains, int(silence)), arrays["self_loops"], arrays["weights"])
