"""A network that scores the states of HMMs. It holds plain arrays, and needs torch only to run."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from dist_train.common.arrays import Features, Floats
from dist_train.common.errors import UserError
from dist_train.common.exact_sums import on_grid
from dist_train.common.imports import require_allowed
from dist_train.common.storage import Arrays, group, joined
from dist_train.models.acoustic import AcousticModel, Parameters, Scorer, Statistics
from dist_train.models.neural.settings import Architecture
from dist_train.models.scores import Posteriors
from dist_train.models.topology import Topology, topology_arrays, topology_from

if TYPE_CHECKING:
    from dist_train.models.neural.running import NetworkEmissions, Scoring

SELF_LOOP = 0.5  # every path then has the same transition score, and the network models durations
WEIGHTS = "weights"  # the group of arrays that a model directory keeps as safetensors


@dataclass
class NetworkStatistics(Statistics):
    slopes: Floats  # the gradient by all trained weights, in a row

    def add(
        self,
        emissions: "NetworkEmissions",
        objective: float,
        gradient: Posteriors,
        by_features: Features | None = None,
    ) -> None:
        if gradient.frames.any():
            slopes = emissions.backward(gradient.frames)
            self.slopes += on_grid(slopes.astype(np.float64), float(np.finfo(slopes.dtype).eps))
        self.count(objective, len(gradient.frames))


@dataclass(frozen=True, eq=False)
class NetworkHmm(AcousticModel):
    kind: ClassVar[str] = "network"

    topology: Topology
    self_loops: Floats
    architecture: Architecture  # if it has one output too few, the last state is for any speech
    weights: Arrays = field(repr=False)  # the module's `state_dict`

    @classmethod
    def new(cls, topology: Topology, architecture: Architecture, seed: int) -> Self:
        from dist_train.models.neural.running import first_weights

        self_loops = np.full(architecture.outputs, SELF_LOOP)
        return cls(topology, self_loops, architecture, first_weights(architecture, seed))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the module, which is built again from the arrays."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def scoring(self) -> "Scoring":
        """The module, ready to score. Training builds its own."""
        from dist_train.models.neural.running import Scoring

        return Scoring(self).eval()

    @property
    def size(self) -> int:
        return sum(each.size for each in self.weights.values())

    @property
    def dimensions(self) -> int:
        return self.architecture.inputs

    @property
    def subsampling(self) -> int:
        return self.architecture.stacked

    def state_means(self) -> Floats:
        raise UserError("this needs Gaussians, and the model is a network")

    def scorer(self, acoustic_scale: float = 1.0) -> Scorer:
        from dist_train.models.neural.running import NetworkScorer

        return NetworkScorer(self, acoustic_scale)

    def statistics(self) -> NetworkStatistics:
        return NetworkStatistics(np.zeros(sum(p.numel() for p in self.scoring.trained.values())))

    def gradient(self, statistics: NetworkStatistics) -> Parameters:
        return {WEIGHTS: statistics.slopes}

    def moved(self, steps: Parameters) -> Self:
        """Add a row of steps to the trained weights."""
        trained = self.scoring.trained.values()
        own = np.split(steps[WEIGHTS], np.cumsum([each.numel() for each in trained])[:-1])
        by_identity, new = dict(zip(map(id, trained), own, strict=True)), dict(self.weights)
        # Tied weights have several names.
        for name, each in self.scoring.network.named_parameters(remove_duplicate=False):
            if (step := by_identity.get(id(each))) is not None:
                new[name] = (new[name] + step.reshape(each.shape)).astype(new[name].dtype)
        return replace(self, weights=new)

    def to_arrays(self) -> Arrays:
        text = np.frombuffer(self.architecture.model_dump_json().encode(), np.uint8)
        own: Arrays = {"self_loops": self.self_loops, "architecture": text}
        return topology_arrays(self.topology) | own | joined({WEIGHTS: self.weights})

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        architecture = Architecture.model_validate_json(arrays["architecture"].tobytes())
        if architecture.module is not None:
            require_allowed(architecture.module)
        weights = group(arrays, WEIGHTS)
        return cls(topology_from(arrays), arrays["self_loops"], architecture, weights)
