"""The accumulation pass in torch, a batch at a time. Only its sums leave the device."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dist_train.cluster.meter import counted
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import offsets
from dist_train.common.devices import put
from dist_train.corpus.utterance import Skip, unaligned
from dist_train.criteria.base import Criterion, OfPathSums
from dist_train.frontend.learning import refiltered
from dist_train.graphs.batched import BatchedSums
from dist_train.graphs.graph import NoPathError
from dist_train.graphs.unrolling import Placed, count_cells
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.on_device import TensorScorer
from dist_train.models.gmm.statistics import GmmStatistics
from dist_train.models.scores import Scores
from dist_train.training.features import read_spectra

# A batch ends once it passes either limit. Each is worth about 2 GB.
MOST_DENSITIES, MOST_CELLS = 2**26, 2**21


class BatchItem(NamedTuple):
    example: Example
    features: Tensor  # [banks, frames, dimensions]
    sums: list[Placed]  # from frame 0; none if the criterion is not made of sums


class Evaluated(NamedTuple):
    objectives: list[float | NoPathError]
    frames: Tensor
    visits: Tensor
    reference: Tensor


def accumulate_on_device(
    shard: Shard, criterion: Criterion[Any], model: GmmHmm, with_reference: bool, with_filters: bool
) -> tuple[GmmStatistics, list[Skip]]:
    torch.set_num_threads(1)
    scorer = TensorScorer(model, criterion.acoustic_scale)
    total = model.statistics()
    skips = []
    sums, visits = put(np.zeros((3, *total.numerator.shape))), put(total.visits)
    matrices = put(model.filters.matrices).requires_grad_(with_filters) if model.filters else None
    for batch in _batches(_items(shard, criterion, matrices), model.num_gaussians):
        features = torch.cat([item.features for item in batch], dim=1)
        emissions = scorer.score(features.detach())
        edges = offsets([item.features.shape[1] for item in batch]).tolist()
        spans = [range(*each) for each in pairwise(edges)]
        if isinstance(criterion, OfPathSums) and criterion.only_sums:
            found = _in_batch(criterion, batch, spans, emissions.frames, scorer.visits)
        else:
            kept = [shard.supervision[item.example.id] for item in batch]
            found = _on_host(criterion, kept, spans, emissions.frames, scorer.visits)
        sums[0] += scorer.sums(emissions, found.frames.clamp(min=0))
        if criterion.discriminative:
            sums[1] -= scorer.sums(emissions, found.frames.clamp(max=0))
        if with_reference:
            sums[2] += scorer.sums(emissions, found.reference)
        if with_filters:  # a speaker's features may reach into the next batch
            outer = scorer.by_features(emissions, found.frames)
            torch.autograd.backward(features, outer, retain_graph=True)
        visits += found.visits
        for item, span, objective in zip(batch, spans, found.objectives, strict=True):
            if isinstance(objective, NoPathError):
                skips.append(unaligned(item.example.id, objective))
            else:
                total.count(objective, len(span))
    total.numerator, total.denominator, total.reference = sums.numpy(force=True)
    total.visits = visits.numpy(force=True)
    if model.filters and matrices is not None and matrices.grad is not None:
        total.filters = model.filters.by_steps(matrices.grad.numpy(force=True))
    return total, skips


def _items(shard: Shard, criterion: Criterion[Any], matrices: Tensor | None) -> Iterator[BatchItem]:
    supervised = [example for example in shard.training if example.id in shard.supervision]
    for example, features in _features(shard, supervised, matrices):
        sums, frames = [], range(features.shape[1])
        if isinstance(criterion, OfPathSums) and criterion.only_sums:
            sums = [Placed(each, frames) for each in criterion.sums(shard.supervision[example.id])]
        yield BatchItem(example, features, sums)


def _features(
    shard: Shard, examples: Sequence[Example], matrices: Tensor | None
) -> Iterator[tuple[Example, Tensor]]:
    if matrices is None:
        yield from ((example, put(shard.features(example))[None]) for example in counted(examples))
        return
    for settings, spectra, lengths, members in read_spectra(shard, examples):
        held = put(spectra)
        parts = refiltered(settings, matrices.to(held.dtype), held, lengths).split(lengths, 1)
        yield from ((example, parts[index]) for example, index in members)


def _batches(items: Iterator[BatchItem], gaussians: int) -> Iterator[list[BatchItem]]:
    batch, load = [], 0.0
    for item in items:
        batch.append(item)
        densities, cells = gaussians * item.features.shape[1], sum(map(count_cells, item.sums))
        load += max(densities / MOST_DENSITIES, cells / MOST_CELLS)
        if load >= 1:
            yield batch
            batch, load = [], 0.0
    if batch:
        yield batch


def _in_batch(
    criterion: OfPathSums[Any],
    batch: list[BatchItem],
    spans: list[range],
    frames: Tensor,
    visits: Tensor,
) -> Evaluated:
    pairs = zip(batch, spans, strict=True)
    placed = [Placed(each, span) for item, span in pairs for each, _ in item.sums]
    sums = BatchedSums(placed, frames, visits)
    values, first = sums.values.numpy(force=True), offsets([len(item.sums) for item in batch])
    objectives: list[float | NoPathError] = []
    slopes, references = np.zeros((2, len(values)))
    for span, (start, stop) in zip(spans, pairwise(first), strict=True):
        if np.isfinite(values[start:stop]).all():
            objective, slopes[start:stop] = criterion.of_sums(values[start:stop])
            objectives.append(objective)
            references[start] = 1
        else:
            objectives.append(NoPathError(f"no path fits its {len(span)} frames"))
    return Evaluated(objectives, *sums.gradient(put(slopes)), sums.gradient(put(references))[0])


def _on_host(
    criterion: Criterion[Any], kept: list[Any], spans: list[range], frames: Tensor, visits: Tensor
) -> Evaluated:
    """Evaluate a criterion that needs best paths: scores go to the host, and posteriors return."""
    scores, by_visits = frames.numpy(force=True), np.zeros(len(visits))
    objectives: list[float | NoPathError] = []
    by_frames, reference = np.zeros((2, *scores.shape))
    for supervision, span in zip(kept, spans, strict=True):
        own = slice(span.start, span.stop)
        try:
            outcome = criterion.evaluate(supervision, Scores(scores[own], visits.numpy(force=True)))
        except NoPathError as error:
            objectives.append(error)
            continue
        objectives.append(outcome.objective)
        by_frames[own], by_visits = outcome.gradient.frames, by_visits + outcome.gradient.visits
        reference[own] = outcome.reference().frames if outcome.reference else 0
    return Evaluated(objectives, put(by_frames), put(by_visits), put(reference))
