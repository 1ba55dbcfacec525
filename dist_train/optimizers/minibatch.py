"""The keys of the optimisers that train a network in mini-batches. An iteration is an epoch."""

from typing import Literal

from pydantic import Field

from dist_train.models.neural.augmentation import Augmentation
from dist_train.optimizers.base import Trains

FULL_RATE, FINE_RATE = 5e-3, 1e-4
WARM_UP = 0.05  # of a stage's steps


class MiniBatches(Trains):
    rate: float | None = Field(
        None, gt=0, description="Highest rate: 0.005 for `ce` and `lf_mmi`, or else 0.0001."
    )
    weight_decay: float = Field(0.1, ge=0, description="A step shrinks matrices by this × rate.")
    batch_frames: int = Field(
        3000, ge=1, description="The network's frames in a batch, over all workers."
    )
    augment: Augmentation = Field(Augmentation(), description="A table: changes to the features.")
    mixed_precision: bool | None = Field(
        None, description="Train in bfloat16 if the device has it; by default, not your own module."
    )
    max_bad_batches: int = Field(
        5, ge=0, description="More batches in an epoch whose loss is not finite stop the job."
    )
    seed: int = Field(0, ge=0, description="Of the batches' order, augmentation and dropout.")

    def rate_at(self, progress: float, fine_tunes: bool) -> float:
        """The rate after a share of the stage's steps: it rises at first, and falls to zero."""
        highest = self.rate or (FINE_RATE if fine_tunes else FULL_RATE)
        return highest * min(progress / WARM_UP, (1 - progress) / (1 - WARM_UP))


class Adam(MiniBatches):
    """Loshchilov and Hutter, "Decoupled weight decay regularization"."""

    name: Literal["adam"] = "adam"


class Muon(MiniBatches):
    """Orthogonalised momentum for the hidden matrices, and Adam for the other weights."""

    name: Literal["muon"] = "muon"
