"""The driver's side of training a network in mini-batches: planning an epoch, and measuring."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np

from dist_train.cluster.pool import Pool, add_parts
from dist_train.cluster.shard import Example, Shard
from dist_train.cluster.sharding import in_turns
from dist_train.common.errors import UserError
from dist_train.common.storage import Arrays
from dist_train.corpus.utterance import Skip
from dist_train.criteria.base import Criterion
from dist_train.graphs.graph import NoPathError
from dist_train.models.neural.model import NetworkHmm
from dist_train.optimizers.minibatch import MiniBatches
from dist_train.training.passes import supervised

log = logging.getLogger(__name__)

ADVICE = "a lower optimizer.rate may help"
MEASURED = 64  # utterances, on which an iteration's objective is measured without augmentation


class Epoch(NamedTuple):
    """All that a worker needs for its part of an epoch."""

    criterion: Criterion[Any]
    optimizer: MiniBatches
    model: NetworkHmm
    memory: Arrays
    number: int
    epochs: int  # of the stage
    batch_sizes: list[int]  # each worker's utterances in each batch, from its longest down


class Trained(NamedTuple):
    weights: Arrays
    memory: Arrays
    bad_batches: list[list[str]]  # for each that was skipped, the ids of this worker's part
    skips: list[Skip]  # its utterances that had no path


class Epochs:
    def __init__(self, pool: Pool, criterion: Criterion[Any], optimizer: MiniBatches) -> None:
        self._pool, self._criterion, self._optimizer = pool, criterion, optimizer
        self._shares = pool.each(supervised)
        if not any(self._shares):
            raise UserError("no training utterance can be aligned with its transcript")

    def objective(self, model: NetworkHmm) -> float:
        sample = frozenset(each.id for each in in_turns(chain(*self._shares))[:MEASURED])
        measure = partial(_measure, criterion=self._criterion, model=model, sample=sample)
        total, size = self._pool.total(measure, add_parts)
        if not (size and math.isfinite(total)):
            raise UserError(f"the network's scores give no finite objective; {ADVICE}")
        return total / size

    def train(
        self, model: NetworkHmm, memory: Arrays, number: int, epochs: int
    ) -> tuple[NetworkHmm, Arrays, list[Skip]]:
        """Return the model and the optimiser's memory after an epoch, and what had no path."""
        sizes = batch_sizes(self._shares, self._optimizer.batch_frames)
        epoch = Epoch(self._criterion, self._optimizer, model, memory, number, epochs, sizes)
        parts = self._pool.together(partial(_train, epoch=epoch), "training")
        bad = [sorted(chain(*each)) for each in zip(*(p.bad_batches for p in parts), strict=True)]
        for ids in bad:
            message = "epoch %d skips a batch whose loss or gradient is not finite: %s"
            log.warning(message, number + 1, " ".join(ids))
        if len(bad) > self._optimizer.max_bad_batches:
            raise UserError(
                f"epoch {number + 1} has {len(bad)} batches whose loss or gradient is not finite, "
                f"past optimizer.max_bad_batches; {ADVICE}. "
                + (f"The checkpoint after epoch {number} is whole" if number else "No epoch ended")
            )
        skips = [skip for each in parts for skip in each.skips]
        return replace(model, weights=parts[0].weights), parts[0].memory, skips


def batch_sizes(shares: Sequence[Sequence[Example]], frames: int) -> list[int]:
    """Plan batches of about so many padded frames, alike on all workers so that none waits."""
    lengths = (sorted((each.entry.frames for each in own), reverse=True) for own in shares)
    longest, sizes, done = list(map(max, zip_longest(*lengths, fillvalue=0))), [], 0
    while done < len(longest):
        sizes.append(max(round(frames / len(shares) / longest[done]), 1))
        done += sizes[-1]
    return sizes


def _measure(
    shard: Shard, criterion: Criterion[Any], model: NetworkHmm, sample: frozenset[str]
) -> tuple[float, int]:
    scorer, total, size = model.scorer(criterion.acoustic_scale), 0.0, 0
    for example in (each for each in supervised(shard) if each.id in sample):
        scores = scorer.score(shard.features(example)).scores
        if not np.isfinite(scores.frames).all():
            continue  # training skips it too, and says so
        supervision = criterion.own_part(shard.supervision[example.id])
        try:
            total += criterion.evaluate(supervision, scores).objective
        except NoPathError:
            continue
        size += 1 if criterion.per_utterance else len(scores.frames)
    return total, size


def _train(shard: Shard, epoch: Epoch) -> Trained:
    from dist_train.training.minibatches import train_epoch  # it needs torch

    return train_epoch(shard, epoch)
