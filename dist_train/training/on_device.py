"""The passes of training on a device, a batch at a time. Scores and posteriors never leave it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Floats
from dist_train.common.devices import put
from dist_train.corpus.utterance import Skip, unaligned
from dist_train.criteria.base import OfPathSums
from dist_train.graphs.batched.sums import BatchedSums, Terms
from dist_train.graphs.graph import NoPathError
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.on_device import TensorEmissions, TensorScorer, powers_of
from dist_train.models.gmm.statistics import GmmStatistics
from dist_train.training.device_batches import Member, batches, features_of


class DevicePass:
    """One pass over a shard. What it leaves in `too_large` is for the CPU's pruned kernels."""

    def __init__(self, shard: Shard, criterion: OfPathSums[Any], model: GmmHmm) -> None:
        self.too_large: list[Example] = []
        self._criterion, self._model = criterion, model
        self._batches = batches(shard, criterion, model, self.too_large)
        self._scorer = TensorScorer(model, criterion.acoustic_scale)
        self._matrices = put(model.filters.matrices) if model.filters else None
        self._statistics, self._skips = model.statistics(), list[Skip]()

    def tally(self) -> Floats:
        """Sum the criterion's tallies."""
        return sum(map(self._tally, self._batches), np.zeros(1))

    def _tally(self, batch: Sequence[Member]) -> Floats:
        sums = self._answer(batch, powers_of(features_of(batch, self._matrices)))[1]
        tally = self._criterion.tally_of
        return np.sum([tally(m.supervision, sums.of_utterance(i)) for i, m in enumerate(batch)], 0)

    def accumulate(
        self, with_reference: bool, with_filters: bool
    ) -> tuple[GmmStatistics, list[Skip]]:
        """Sum the criterion's statistics, and list the utterances that have no path."""
        total, filters, matrices = self._statistics, self._model.filters, self._matrices
        sums, visits = put(np.zeros((3, *total.numerator.T.shape))), put(total.visits)
        if matrices is not None:
            matrices.requires_grad_(with_filters)
        for batch in self._batches:
            self._add(batch, with_reference, sums, visits)
        by_gaussian = sums.numpy(force=True).swapaxes(1, 2).copy()
        total.numerator, total.denominator, total.reference = by_gaussian
        total.visits = visits.numpy(force=True)
        if filters and matrices is not None and matrices.grad is not None:
            total.filters = filters.by_steps(matrices.grad.numpy(force=True))
        return total, self._skips

    def _add(
        self, batch: Sequence[Member], with_reference: bool, sums: Tensor, visits: Tensor
    ) -> None:
        powers = powers_of(features_of(batch, self._matrices))
        emissions, answers = self._answer(batch, powers.detach())
        gradient, reference = Terms(), Terms()
        for index, (example, supervision, asked, _) in enumerate(batch):
            try:
                outcome = self._criterion.outcome(supervision, answers.of_utterance(index))
            except NoPathError as error:
                self._skips.append(unaligned(example.id, error))
                continue
            self._statistics.count(outcome.objective, len(asked.frames))
            outcome.gradient.add_to(gradient, 1.0)
            if with_reference and outcome.reference:
                outcome.reference().add_to(reference, 1.0)
        by_frames, by_visits = answers.gradients([gradient, reference][: 1 + with_reference])
        if (trained := self._criterion.trained_states(batch[0].supervision)) is not None:
            by_frames[0].mul_(mask := put(trained))
            by_visits[0].mul_(mask)
        visits += by_visits[0]
        slopes = self._scorer.accumulate(emissions, by_frames, sums, powers.requires_grad)
        if powers.requires_grad:
            powers.backward(slopes.to(powers.dtype))

    def _answer(
        self, batch: Sequence[Member], powers: Tensor
    ) -> tuple[TensorEmissions, BatchedSums]:
        emissions = self._scorer.score(powers)
        asked = [each.asked for each in batch]
        return emissions, BatchedSums(asked, emissions.frames, self._scorer.visits)
