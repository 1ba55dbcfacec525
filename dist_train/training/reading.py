"""A shard's features as a model reads them: from the store, or through its own filterbanks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features, Floats
from dist_train.common.exact_sums import on_grid
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.filterbanks import Filterbanks


class Item(NamedTuple):
    example: Example
    features: Features
    gradient: Features | None = None  # for the caller to fill in: by the features


def read_features(
    shard: Shard,
    examples: Iterable[Example],
    filters: Filterbanks | None,
    by_filters: Floats | None = None,
) -> Iterator[Item]:
    """With `by_filters`, the gradients that the caller leaves in the items flow back into it."""
    if filters is None:
        yield from (Item(example, shard.features(example)) for example in examples)
        return
    from dist_train.frontend.learning import Refiltered  # only this needs torch

    groups, learns = defaultdict(list), by_filters is not None
    for example in examples:
        groups[example.entry.spectra].append(example)
    for source, group in groups.items():
        assert source, "a job that learns filters fills the store with spectra"
        assert isinstance(source.settings, FrontEndSettings)
        spectra, lengths = shard.spectra(source)
        learned = Refiltered(source.settings, filters.matrices, spectra, lengths, learns)
        for example in group:
            index = example.entry.row - source.rows.start
            gradient = learned.gradients[index] if learns else None
            yield Item(example, learned.features[index], gradient)
        if by_filters is not None:
            precision = float(np.finfo(spectra.dtype).eps)
            by_filters += on_grid(filters.by_steps(learned.backward()), precision)
