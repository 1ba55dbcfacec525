"""What the training loop asks of an optimiser."""

from abc import abstractmethod

from dist_train.common.settings import Settings
from dist_train.common.storage import Arrays
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.statistics import Statistics


class Optimizer(Settings):
    name: str

    @property
    def needs_reference(self) -> bool:
        """Whether `Statistics.reference` must be accumulated."""
        return False

    @property
    def learns_filters(self) -> bool:
        return False

    @abstractmethod
    def update(
        self, model: GmmHmm, statistics: Statistics, memory: Arrays, iteration: int
    ) -> tuple[GmmHmm, Arrays]:
        """The next model, and what to remember. `memory` starts empty and is checkpointed."""
