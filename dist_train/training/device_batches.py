"""Cutting a shard into batches that fit a device, and putting their features there."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dist_train.cluster.meter import counted
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features, offsets, ranges
from dist_train.common.devices import on_gpu, put
from dist_train.criteria.base import OfPathSums
from dist_train.frontend.learning import refiltered
from dist_train.graphs.batched.sums import Asked
from dist_train.models.gmm.model import GmmHmm
from dist_train.training.features import Group, read_spectra

# A batch's shares of these add up to one at most, so it takes about 2 GB of the device's memory.
MOST_FRAME_BYTES = 2**31  # of scores, posteriors, features and spectra
MOST_CELLS = 2**27  # of the forward passes
MOST_DENSITIES = 2**30  # this one bounds the matrix products instead: to about 16
CPU_SHARE = 1 / 16  # of such a batch, as a CPU gains nothing from more


class Member(NamedTuple):
    """An utterance of a batch."""

    example: Example
    supervision: Any
    asked: Asked
    source: Features | tuple[Group, int]  # its features, or its place among some spectra


def batches(
    shard: Shard, criterion: OfPathSums[Any], model: GmmHmm, too_large: list[Example]
) -> Iterator[list[Member]]:
    """Yield the supervised utterances. One that would not fit even alone goes to `too_large`."""
    banks = len(model.filters.matrices) if model.filters else 1
    frame_bytes = 24 * model.num_states + 64 * banks * model.means.shape[1]
    per_frame = max(frame_bytes / MOST_FRAME_BYTES, model.num_gaussians / MOST_DENSITIES)
    batch: list[Member] = []
    load = 0.0
    for example, frames, source, spectra_bytes in _sources(shard, model):
        supervision = shard.supervision[example.id]
        asked = Asked(criterion.sums(supervision), range(frames))
        own = frames * per_frame + asked.count_cells() / MOST_CELLS
        if own > 1:
            too_large.append(example)
            continue
        own += spectra_bytes / MOST_FRAME_BYTES
        if batch and load + own > (1 if on_gpu() else CPU_SHARE):
            yield batch
            batch, load = [], 0.0
        start, load = batch[-1].asked.frames.stop if batch else 0, load + own
        asked = asked._replace(frames=range(start, start + frames))
        batch.append(Member(example, supervision, asked, source))
    if batch:
        yield batch


def _sources(
    shard: Shard, model: GmmHmm
) -> Iterator[tuple[Example, int, Features | tuple[Group, int], float]]:
    """Each supervised utterance, its frames, its source, and its share of any spectra's bytes."""
    examples = [example for example in shard.training if example.id in shard.supervision]
    if model.filters is None:
        for example in counted(examples):
            yield example, len(features := shard.features(example)), features, 0.0
        return
    for group in read_spectra(shard, examples):
        # The front end keeps about as much again for each filterbank.
        share = group.spectra.nbytes * (1 + len(model.filters.matrices)) / len(group.members)
        for example, index in group.members:
            yield example, group.lengths[index], (group, index), share


def features_of(batch: Sequence[Member], matrices: Tensor | None) -> Tensor:
    """The batch's [frames, banks, dimensions] features, under any learned filterbanks."""
    sources: list[Any] = [each.source for each in batch]
    if matrices is None:
        return put(np.concatenate(sources))[:, None]
    groups: list[Group] = list({id(group): group for group, _ in sources}.values())
    firsts = dict(zip(map(id, groups), offsets([len(g.lengths) for g in groups]), strict=False))
    edges = offsets([length for group in groups for length in group.lengths])
    own = np.array([firsts[id(group)] + index for group, index in sources])
    spectra = put(np.concatenate([group.spectra for group in groups]))
    lengths = [group.lengths for group in groups]
    features = refiltered(groups[0].settings, matrices.to(spectra.dtype), spectra, lengths)
    return torch.index_select(features, 0, put(ranges(edges[own], edges[own + 1])))
