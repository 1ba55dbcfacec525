"""The interface between an acoustic model and the search, the criteria and the training loop.

A model gives scores for the states that are asked for, and takes their signed posteriors back.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from dist_train.common.arrays import Features, Floats
from dist_train.common.storage import Arrays
from dist_train.common.threads import Cached
from dist_train.models.filterbanks import Filterbanks
from dist_train.models.scores import Posteriors, Scores, ScoreStream, Wanted
from dist_train.models.topology import Topology

MOST_CELLS = 2**23  # of scores that a search holds at once: 64 MB

Parameters: TypeAlias = Mapping[str, Floats]  # by the names in a job's `optimizer.groups`


class Emissions(Protocol):
    """One utterance's scores, with whatever the model needs to take their posteriors back."""

    @property
    def scores(self) -> Scores: ...


class Scorer(ABC):
    """A model that is ready to score utterances at one acoustic scale."""

    visits: Floats  # [states] as in `Scores`
    context = 0  # frames on each side on which a frame's scores depend

    @abstractmethod
    def score(self, features: Features, wanted: Wanted | None = None) -> Emissions:
        """Score [frames, dimensions] features. Scores that are not `wanted` may be left at −∞."""

    def stream(self, features: Features) -> ScoreStream:
        """Score every state for a search. A long utterance is scored in blocks, as it is read."""
        frames = max(MOST_CELLS // len(self.visits), 1)
        if features.shape[-2] <= frames:
            return self.score(features).scores
        return _Blocks(self, features, max(frames // 4, 1), self.visits)


class _Blocks(NamedTuple):
    scorer: Scorer
    features: Features
    frames: int  # in a block
    visits: Floats

    def blocks(self) -> Iterator[Floats]:
        for block, own in in_blocks(self.features, self.frames, self.scorer.context):
            yield self.scorer.score(block).scores.frames[own]


def in_blocks(features: Features, frames: int, context: int) -> Iterator[tuple[Features, slice]]:
    """Yield all frames in runs, each `with_context`."""
    frames = max(frames, 8 * context)  # so that few frames are scored twice
    for start in range(0, features.shape[-2], frames):
        yield with_context(features, start, start + frames, context)


def with_context(features: Features, start: int, stop: int, context: int) -> tuple[Features, slice]:
    """A run of frames with its `context` on each side, and where the run lies in that."""
    first = max(start - context, 0)
    block = np.ascontiguousarray(features[..., first : stop + context, :])
    return block, slice(start - first, stop - first)


@dataclass(kw_only=True)
class Statistics(ABC):
    """Sums over utterances, which are all that an optimiser sees of the data. Every field adds."""

    objective: float = 0.0
    frames: int = 0
    utterances: int = 0
    # The gradient by the steps of learned filterbanks; zero unless it is asked for.
    filters: Floats = field(default_factory=lambda: np.zeros(0))

    def __add__(self, other: Self) -> Self:
        sums = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        return type(self)(**sums)

    def count(self, objective: float, frames: int) -> None:
        self.objective += objective
        self.frames += frames
        self.utterances += 1

    @abstractmethod
    def add(
        self, emissions: Any, objective: float, gradient: Posteriors, by_features: Features | None
    ) -> None:
        """Count one utterance, and fill any `by_features` with the derivative by its features."""

    def add_reference(self, emissions: Any, posteriors: Posteriors) -> None:
        """Add the posteriors of the transcript alone, for an optimiser that smooths toward them."""
        raise NotImplementedError


class AcousticModel(ABC):
    """HMMs, and anything that can score their states. Subclasses are frozen dataclasses."""

    kind: ClassVar[str]  # names it in model.json
    topology: Topology
    self_loops: Floats  # [states] probabilities
    filters: Filterbanks | None = None  # learned ones, in the place of the front end's own

    @property
    def num_states(self) -> int:
        return len(self.self_loops)

    @property
    @abstractmethod
    def size(self) -> int:
        """The count by which results give the model's size, such as its Gaussians."""

    @property
    def subsampling(self) -> int:
        """The frames of an ordinary front end for which each of its own stands."""
        return 1

    @property
    def dimensions(self) -> int:
        """The number of features in a frame."""
        return int(self.state_means().shape[1])

    @abstractmethod
    def state_means(self) -> Floats:
        """The [states, dimensions] features that are typical of each state."""

    @abstractmethod
    def scorer(self, acoustic_scale: float = 1.0) -> Scorer: ...

    def search_scorer(self, acoustic_scale: float = 1.0) -> Scorer:
        """A scorer for searches, on the worker's device if the model can use it.

        Several threads share it, and its emissions need give only their scores.
        """
        return self.scorer(acoustic_scale)

    @abstractmethod
    def statistics(self) -> Statistics:
        """Empty statistics, to which a pass adds."""

    @abstractmethod
    def gradient(self, statistics: Any) -> Parameters:
        """The objective's gradient by the coordinates of `moved`, over the acoustic scale."""

    @abstractmethod
    def moved(self, steps: Parameters) -> Self:
        """The model after an optimiser's steps in some of its groups of parameters."""

    @abstractmethod
    def to_arrays(self) -> Arrays: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Arrays) -> Self: ...

    def has_diverged(self) -> bool:
        return not all(np.isfinite(array).all() for array in self.to_arrays().values())

    def transition_scores(self) -> tuple[Floats, Floats]:
        """What each state adds to a path for a frame, and for a visit: see `Scores`."""
        log_stay = np.log(self.self_loops)
        return log_stay, np.log1p(-self.self_loops) - log_stay


@dataclass(frozen=True)
class UtterancePass:
    """One utterance in a pass. Its scores and its spectra are made only if they are asked for."""

    id: str
    features: Features
    scorer: Scorer
    spectra: Callable[[], Features]

    @Cached
    def scores(self) -> Scores:
        return self.scorer.score(self.features).scores
