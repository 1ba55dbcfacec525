"""A worker's part of an epoch. DistributedDataParallel averages the workers' gradients."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from dist_train.cluster.meter import advance, expect
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features, offsets, reuse_freed_memory
from dist_train.corpus.utterance import Skip, unaligned
from dist_train.criteria.aligned import Aligned, OnAlignment
from dist_train.models.neural.running import Scoring, seeded
from dist_train.models.topology import longest_hmm
from dist_train.optimizers.stepping import Stepper
from dist_train.training.batch_loss import BatchLoss, batch_loss
from dist_train.training.epochs import Epoch, Trained
from dist_train.training.passes import supervised

LENGTH_NOISE = 0.03  # in the sorting, so that an utterance meets others in each epoch
STAND_IN_FRAMES = 50  # for a worker that has no utterance left for a batch


def train_epoch(shard: Shard, epoch: Epoch) -> Trained:
    reuse_freed_memory()
    keys, rank = epoch.optimizer, dist.get_rank() if dist.is_initialized() else 0
    common, own = (np.random.default_rng((keys.seed, epoch.number, n)) for n in (0, rank + 1))
    scoring = Scoring(epoch.model).train()
    network: torch.nn.Module = scoring
    if dist.is_initialized():
        is_users = epoch.model.architecture.module is not None
        network = DistributedDataParallel(scoring, find_unused_parameters=is_users)
    weights = list(scoring.trained.values())
    stepper = Stepper(keys, weights, epoch.model.architecture.outputs, epoch.memory)
    batches, bad = _batches(supervised(shard), epoch.batch_sizes, own), list[list[str]]()
    fine_tunes, skips = not isinstance(epoch.criterion, OnAlignment), list[Skip]()
    with seeded(int(own.integers(2**32))):
        for step, index in enumerate(common.permutation(len(batches))):
            pace = 1 + keys.augment.tempo * common.uniform(-1, 1)  # so all take equally long
            batch, buffers = batches[index], [each.clone() for each in scoring.buffers()]
            items = [_augmented(shard, each, epoch, pace, own) for each in batch]
            scoring.zero_grad()
            with scoring.precision(keys.mixed_precision):
                losses, failures = _losses(network, scoring, epoch, items)
            losses.sum().backward()
            skips += [unaligned(batch[at].id, error) for at, error in failures.items()]
            # A NaN on any worker is in the gradient of all, so all skip the batch.
            slopes = [each.grad for each in weights if each.grad is not None]
            if is_finite := math.isfinite(torch.nn.utils.get_total_norm(slopes)):
                progress = (epoch.number + (step + 0.5) / len(batches)) / epoch.epochs
                with scoring.precision(keys.mixed_precision):
                    stepper.step(keys.rate_at(progress, fine_tunes))
            else:
                bad.append([each.id for each in batch])
            if not (is_finite and batch):  # running statistics must not learn from it
                for buffer, before in zip(scoring.buffers(), buffers, strict=True):
                    buffer.copy_(before)
            if len(bad) > keys.max_bad_batches:
                break
            advance(batch)
    learned = ({}, {}) if rank else (scoring.arrays(), stepper.memory())
    return Trained(*learned, bad, skips)


def _batches(
    examples: Sequence[Example], sizes: Sequence[int], random: np.random.Generator
) -> list[list[Example]]:
    expect(examples)
    lengths = np.array([each.entry.frames for each in examples], np.float64)
    order = np.argsort(-lengths * random.normal(1, LENGTH_NOISE, len(lengths)))
    return [[examples[i] for i in own] for own in np.split(order, offsets(sizes)[1:-1])]


def _augmented(
    shard: Shard, example: Example, epoch: Epoch, pace: float, random: np.random.Generator
) -> tuple[Features, Any]:
    features, supervision = shard.features(example), shard.supervision[example.id]
    frames, layout = len(features), epoch.model.architecture
    if can_retime := isinstance(supervision, Aligned):  # a lattice's phones have fixed times
        least = (longest_hmm(supervision.topology) + 1) * len(supervision.contexts.phone)
        frames = max(round(frames / pace), min(least, frames))
    features, times = epoch.optimizer.augment.applied(features, layout, frames, random)
    kept = supervision.retimed(times) if can_retime else epoch.criterion.own_part(supervision)
    return features, kept


def _losses(
    network: torch.nn.Module, scoring: Scoring, epoch: Epoch, items: Sequence[tuple[Features, Any]]
) -> BatchLoss:
    if not items:  # the other workers wait for its gradient
        silence = np.zeros((STAND_IN_FRAMES, epoch.model.dimensions), np.float32)
        return BatchLoss(0 * network(*scoring.padded([silence])).sum(), {})
    features, supervisions = zip(*items, strict=True)
    scores, lengths = network(*scoring.padded(features)), list(map(len, features))
    return batch_loss(epoch.criterion, epoch.model, scores, lengths, supervisions)
