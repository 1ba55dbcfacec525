"""What the training loop asks of an optimiser."""

from abc import abstractmethod

from dist_train.common.settings import Settings
from dist_train.common.storage import Arrays
from dist_train.models.filterbanks import FILTER_GROUPS
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.statistics import Statistics


class Trains(Settings):
    """What a job needs to know of an optimiser, of HMMs or of prototypes."""

    name: str

    @property
    def trained(self) -> tuple[str, ...]:
        """The chosen groups of parameters, if it offers a choice."""
        return ()

    @property
    def learns_filters(self) -> bool:
        return any(group in FILTER_GROUPS for group in self.trained)


class Optimizer(Trains):
    @property
    def needs_reference(self) -> bool:
        """Whether `Statistics.reference` must be accumulated."""
        return False

    @abstractmethod
    def update(
        self, model: GmmHmm, statistics: Statistics, memory: Arrays, iteration: int
    ) -> tuple[GmmHmm, Arrays]:
        """The next model, and what to remember. `memory` starts empty and is checkpointed."""
