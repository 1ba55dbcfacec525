"""Scoring and accumulation on a device: matrix products for the densities, and two kernels.

Nothing is kept for each Gaussian in each frame, so a batch may be long. Few states have a posterior
in any one frame, and the accumulator computes their Gaussians again.
"""

import math
import threading
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dist_train.common.arrays import Features, owners
from dist_train.common.device_kernels import DeviceArray, DeviceKernel, add_to, each_item
from dist_train.common.devices import put, put_together
from dist_train.models.acoustic import Scorer
from dist_train.models.gmm.mixtures import LOWEST_LOG_SHARE
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.scoring import pack
from dist_train.models.scores import Scores, Wanted

DENSITIES_AT_ONCE = 2**26  # in one matrix product: 256 MB
STRIPE = 128  # frames for which one thread accumulates one Gaussian


class _States(NamedTuple):
    first: DeviceArray  # [states + 1] offsets of their Gaussians
    log_stay: DeviceArray  # [states]
    visits: DeviceArray  # [states] scaled
    bank: DeviceArray  # [states]
    of_gaussian: DeviceArray  # [Gaussians]


class TensorEmissions(NamedTuple):
    frames: Tensor  # [frames, states] scaled scores, in float64
    powers: Tensor  # [frames, banks·(1 + 2·dimensions)]
    factors: Tensor  # [banks·(1 + 2·dimensions), Gaussians] zero on the other banks' powers


def powers_of(features: Tensor) -> Tensor:
    """Each bank's [1, x, x²] side by side, from features of [frames, banks, dimensions]."""
    ones = features.new_ones(*features.shape[:2], 1)
    return torch.cat((ones, features, features.square()), dim=2).flatten(1)


class TensorScorer:
    """A GMM as tensors. It scores in the precision of the features, and sums in float64."""

    def __init__(self, model: GmmHmm, acoustic_scale: float) -> None:
        torch.set_num_threads(1)
        factors, log_stay, visits, bank, banks = pack(model)
        state, self._scale = owners(model.first_gaussian), float(acoustic_scale)
        columns = model.first_gaussian, log_stay, acoustic_scale * visits, bank, state
        self._states = put_together(_States(*columns))
        in_bank = bank[state] == np.arange(banks)[:, None, None]
        doubles = put((in_bank * factors.T).reshape(-1, len(state)))
        self._factors = {torch.float64: doubles, torch.float32: doubles.float()}
        self.visits: Tensor = self._states.visits
        self.frames_at_once = max(DENSITIES_AT_ONCE // len(state), 1)

    def score(self, powers: Tensor) -> TensorEmissions:
        """Score every state."""
        factors = self._factors[powers.dtype]
        if powers.shape[1] != len(factors):
            raise ValueError("the features do not fit the model")
        frames = self.visits.new_empty(len(powers), len(self.visits))
        pieces = powers.split(self.frames_at_once), frames.split(self.frames_at_once)
        for own, out in zip(*pieces, strict=True):
            _mix.over_items(out.numel(), self._states, self._scale, own @ factors, out)
        return TensorEmissions(frames, powers, factors)

    def accumulate(
        self, emissions: TensorEmissions, posteriors: Tensor, sums: Tensor, with_slopes: bool
    ) -> Tensor:
        """Add Σγ·[1, x, x²] to `sums`: [numerator, denominator and reference; powers; Gaussians].

        `posteriors` is [the gradient and perhaps the reference; frames; states]. `with_slopes`
        returns the derivative by the powers, over the acoustic scale.
        """
        frames, precision = len(emissions.frames), torch.finfo(emissions.powers.dtype).eps
        slopes = sums.new_zeros(emissions.powers.shape if with_slopes else (1, 1))
        items = -(-frames // STRIPE) * sums.shape[2]
        model = self._states, self._scale, emissions
        _share_out.over_items(items, *model, posteriors, precision, sums, slopes, with_slopes)
        return slopes


class _HostScores(NamedTuple):
    scores: Scores


class SearchScorer(Scorer):
    """Scores every state on the device, for searches on the host. Threads may share it."""

    def __init__(self, model: GmmHmm, acoustic_scale: float) -> None:
        self._scorer, self._turn = TensorScorer(model, acoustic_scale), threading.Lock()
        self.visits = self._scorer.visits.numpy(force=True)

    def score(self, features: Features, wanted: Wanted | None = None) -> _HostScores:
        by_frame = features.reshape(-1, *features.shape[-2:]).swapaxes(0, 1)
        frames, step = np.empty((len(by_frame), len(self.visits))), self._scorer.frames_at_once
        for start in range(0, len(frames), step):
            with self._turn:  # so the device holds one piece, however many threads there are
                scored = self._scorer.score(powers_of(put(by_frame[start : start + step])))
                torch.from_numpy(frames[start : start + step]).copy_(scored.frames)
                del scored
        return _HostScores(Scores(frames, self.visits))


@DeviceKernel
def _mix(states: _States, scale: float, densities: DeviceArray, frames: DeviceArray) -> None:
    """The [frames, states] scores, from the weighted log densities of [frames, Gaussians]."""
    for cell in each_item(frames.size):
        t, state = cell // frames.shape[1], cell % frames.shape[1]
        peak = densities[t, states.first[state]]
        for gaussian in range(states.first[state] + 1, states.first[state + 1]):
            peak = max(peak, densities[t, gaussian])
        total = peak - peak  # zero, in the densities' precision
        for gaussian in range(states.first[state], states.first[state + 1]):
            if densities[t, gaussian] - peak > LOWEST_LOG_SHARE:
                total += math.exp(densities[t, gaussian] - peak)
        frames[t, state] = scale * (states.log_stay[state] + peak + math.log(total))


@DeviceKernel
def _share_out(
    states: _States,
    scale: float,
    emissions: tuple[DeviceArray, DeviceArray, DeviceArray],
    posteriors: DeviceArray,
    negligible: float,
    sums: DeviceArray,
    slopes: DeviceArray,
    with_slopes: bool,
) -> None:
    """Share each state's posterior among its Gaussians. Neighbouring threads take neighbours."""
    frames, powers, factors = emissions
    width, gaussians = sums.shape[1], sums.shape[2]
    for item in each_item((len(frames) + STRIPE - 1) // STRIPE * gaussians):
        start, gaussian = item // gaussians * STRIPE, item % gaussians
        state = states.of_gaussian[gaussian]
        first = states.bank[state] * width
        for t in range(start, min(start + STRIPE, len(frames))):
            signed = posteriors[0, t, state]
            reference = posteriors[1, t, state] if len(posteriors) > 1 else 0.0
            if abs(signed) < negligible and abs(reference) < negligible:
                continue
            density = powers[t, first] * factors[first, gaussian]
            for i in range(first + 1, first + width):
                density += powers[t, i] * factors[i, gaussian]
            mixture = frames[t, state] / scale - states.log_stay[state]
            share = math.exp(min(density - mixture, 0.0))
            if states.first[state + 1] - states.first[state] == 1:
                share = 1.0  # whatever the rounding
            signed, reference, side = share * signed, share * reference, 0 if signed > 0 else 1
            if abs(signed) >= negligible:
                for i in range(width):
                    add_to(sums, (side, i, gaussian), abs(signed) * powers[t, first + i])
                    if with_slopes:
                        add_to(slopes, (t, first + i), signed * factors[first + i, gaussian])
            if abs(reference) >= negligible:
                for i in range(width):
                    add_to(sums, (2, i, gaussian), reference * powers[t, first + i])
