"""Scoring and accumulation in torch: one matrix product for a batch, and its transpose."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dist_train.common.arrays import owners
from dist_train.common.devices import put
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.scoring import pack


class TensorEmissions(NamedTuple):
    frames: Tensor  # [frames, states] scaled scores, in float64
    powers: Tensor  # [banks, frames, 1 + 2·dimensions]
    shares: Tensor  # [frames, Gaussians] of each one's state


class TensorScorer:
    """A GMM as tensors. It scores in the precision of the features, and sums in float64."""

    def __init__(self, model: GmmHmm, acoustic_scale: float) -> None:
        packed, self._scale = pack(model), acoustic_scale
        state = owners(model.first_gaussian)
        self._factors, self._log_stay = put(packed.factors), put(packed.log_stay)
        self._state = put(state)
        self._in_bank = put(packed.bank[state] == np.arange(packed.banks)[:, None])
        self.visits = put(acoustic_scale * packed.visits)

    def score(self, features: Tensor) -> TensorEmissions:
        """Score every state, from features of [banks, frames, dimensions]."""
        powers = torch.cat((torch.ones_like(features[..., :1]), features, features.square()), dim=2)
        densities = torch.einsum("btp,bgp->tg", powers, self._by_bank(features.dtype))
        index, shape = self._state.expand_as(densities), (len(densities), len(self.visits))
        peaks = densities.new_full(shape, -math.inf).scatter_reduce_(1, index, densities, "amax")
        shares = densities.sub_(peaks[:, self._state]).exp_()
        totals = torch.zeros_like(peaks).index_add_(1, self._state, shares)
        frames = self._scale * ((peaks + totals.log()).double() + self._log_stay)
        return TensorEmissions(frames, powers, shares.div_(totals[:, self._state]))

    def sums(self, emissions: TensorEmissions, posteriors: Tensor) -> Tensor:
        """The statistics Σγ·[1, x, x²], as [Gaussians, 1 + 2·dimensions]."""
        counts = posteriors[:, self._state] * emissions.shares
        by_bank = counts.T @ emissions.powers.double()
        return (by_bank * self._in_bank[..., None]).sum(dim=0)

    def by_features(self, emissions: TensorEmissions, posteriors: Tensor) -> Tensor:
        """The derivative by the features, over the acoustic scale."""
        shares, powers = emissions.shares, emissions.powers
        counts = posteriors.to(shares.dtype)[:, self._state] * shares
        by_x, by_square = (counts @ self._by_bank(shares.dtype))[..., 1:].chunk(2, dim=2)
        return by_x + 2 * powers[..., 1 : 1 + by_x.shape[2]] * by_square

    def _by_bank(self, dtype: torch.dtype) -> Tensor:
        """The factors as [banks, Gaussians, powers], zero where a Gaussian reads another bank."""
        return (self._in_bank[..., None] * self._factors).to(dtype)
