"""A shard's features as a model reads them: through its transforms, or its own filterbanks."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from dist_train.cluster.meter import advance, counted, expect
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features, Floats, grouped
from dist_train.common.exact_sums import on_grid
from dist_train.frontend.refiltering import Refiltered
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.filterbanks import Filterbanks


class Item(NamedTuple):
    example: Example
    features: Features
    gradient: Features | None = None  # with respect to the features; the caller fills it in


class Group(NamedTuple):
    """Utterances that are normalised together."""

    settings: FrontEndSettings
    spectra: Features  # joined
    lengths: list[int]
    members: list[tuple[Example, int]]  # those that were asked for, and their indices in `lengths`


def read_spectra(shard: Shard, examples: Collection[Example]) -> Iterator[Group]:
    expect(examples)
    for source, group in grouped(examples, lambda each: each.entry.spectra).items():
        assert source, "a job that learns filters fills the store with spectra"
        assert isinstance(source.settings, FrontEndSettings)
        members = [(each, each.entry.row - source.rows.start) for each in group]
        yield Group(source.settings, *shard.spectra(source), members)
        advance(group)


def read_features(
    shard: Shard,
    examples: Collection[Example],
    filters: Filterbanks | None,
    by_filters: Floats | None = None,
) -> Iterator[Item]:
    """Yield each example's features. Gradients left in the items flow back into `by_filters`."""
    if filters is None:
        yield from (Item(example, shard.features(example)) for example in counted(examples))
        return
    learns = by_filters is not None
    for settings, spectra, lengths, members in read_spectra(shard, examples):
        learned = Refiltered(settings, filters.matrices, spectra, lengths)
        for example, index in members:
            gradient = learned.gradients[index] if learns else None
            yield Item(example, learned.features[index], gradient)
        if by_filters is not None:
            precision = float(np.finfo(spectra.dtype).eps)
            by_filters += on_grid(filters.by_steps(learned.backward()), precision)
