"""A shard's features as a model reads them: through its transforms, or its own filterbanks."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dist_train.cluster.meter import advance, counted, expect
from dist_train.cluster.pool import Change, Pool
from dist_train.cluster.shard import TRAINING_SPLITS, Example, Shard
from dist_train.common.arrays import Features, Floats, grouped
from dist_train.common.exact_sums import on_grid
from dist_train.common.storage import digests, fingerprint
from dist_train.corpus.store import Entry
from dist_train.decoding.adaptation import Adapter, Step, describe
from dist_train.decoding.grammar import Grammar
from dist_train.frontend.refiltering import Refiltered
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.filterbanks import Filterbanks
from dist_train.models.transforms import Transform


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


def adopt_steps(pool: Pool, steps: Sequence[Step], grammar: Grammar) -> None:
    """Have the shards apply these steps. They reuse the transforms of unchanged leading steps."""
    keyed = [(_key(step, grammar), step) for step in steps]
    pool.each(partial(_adopt, steps=keyed, grammar=grammar), Change.FEATURES, "adapting speakers")


def _key(step: Step, grammar: Grammar) -> str:
    header, arrays = describe(step)
    if not isinstance(step, Transform):
        rescoring = grammar.rescoring_model
        header |= {"grammar": grammar.key, "rescoring": rescoring and rescoring.digest}
    return fingerprint(header | digests(arrays))


def _adopt(shard: Shard, steps: Sequence[tuple[str, Step]], grammar: Grammar) -> None:
    known, shard.transforms = shard.transforms, []
    for index, (key, step) in enumerate(steps):
        if index >= len(known) or known[index][0] != key:
            known = [*known[:index], (key, _transforms(shard, step, grammar))]
        shard.transforms.append(known[index])


def _transforms(shard: Shard, step: Step, grammar: Grammar) -> dict[Entry, Transform]:
    if isinstance(step, Transform):
        return {each.entry: step for each in shard.examples}
    expect(shard.examples)
    adapter = Adapter(step, grammar)
    transforms: dict[Entry, Transform] = {}
    for split, examples in shard.sets.items():
        # Sorting gives one order of summation for any number of workers.
        for own in grouped(sorted(examples), lambda each: each.speaker).values():
            # The transcripts of dev and test must not be used.
            transcripts = [each.words for each in own] if split in TRAINING_SPLITS else None
            transform = adapter.estimate(list(map(shard.features, own)), transcripts)
            transforms |= {each.entry: transform for each in own}
            advance(own)
    return transforms
