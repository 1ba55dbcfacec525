"""The passes over the data: a function on each shard, and a reduce on the driver."""

import operator
import threading
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from dist_train.cluster.meter import counted
from dist_train.cluster.pool import Pool, add_parts
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features, Floats
from dist_train.common.devices import on_tensors
from dist_train.common.exact_sums import ExactSum, on_grid
from dist_train.common.threads import on_all_cores
from dist_train.corpus.utterance import Skip, unaligned
from dist_train.criteria.base import Criterion, OfPathSums
from dist_train.decoding.decoder import Decoder, transcribe_together
from dist_train.graphs.graph import NoPathError
from dist_train.models.acoustic import AcousticModel, Emissions, Statistics, UtterancePass
from dist_train.models.exact_statistics import ExactStatistics
from dist_train.models.gmm.model import GmmHmm
from dist_train.training.features import Item, read_features

if TYPE_CHECKING:
    from dist_train.training.on_device import DevicePass

Made = TypeVar("Made")
Sample: TypeAlias = Container[str] | None  # the ids of a part of a set; None for all of it


def feature_moments(pool: Pool) -> tuple[Floats, Floats]:
    """The mean and the variance of the training features."""
    count, first, second = pool.total(_feature_sums, label="measuring the features").value
    return first / count, second / count - (first / count) ** 2


def _feature_sums(shard: Shard) -> ExactSum:
    sums = ExactSum()  # of 1, x and x²
    for example in counted(shard.training):
        features = shard.features(example)
        terms = np.stack([(features.astype(np.float64) ** power).sum(axis=0) for power in range(3)])
        sums = sums + on_grid(terms, float(np.finfo(features.dtype).eps))
    return sums


def accumulate(
    pool: Pool,
    criterion: Criterion[Any],
    model: AcousticModel,
    with_reference: bool,
    with_filters: bool = False,
) -> tuple[Statistics, list[Skip]]:
    """Sum the criterion's statistics over the training data, and list what had no path."""
    criterion = with_tallies(pool, criterion, model)
    work = partial(accumulate_shard, criterion, model, with_reference, with_filters)
    total, skips = pool.total(work, add_parts, label="accumulating")
    return total.value, skips


def with_tallies(pool: Pool, criterion: Criterion[Any], model: AcousticModel) -> Criterion[Any]:
    """Give the criterion any sum over the corpus that it needs under this model."""
    if not criterion.tallies:
        return criterion
    tally = partial(tally_shard, criterion=criterion, model=model)
    return criterion.given(pool.total(tally, label="tallying").value)


def tally_shard(shard: Shard, criterion: Criterion[Any], model: AcousticModel) -> ExactSum:
    total = ExactSum(np.zeros(1))  # it broadcasts
    examples = supervised(shard)
    if device := _device_pass(shard, criterion, model):
        total, examples = total + device.tally(), device.too_large
    for item, supervision, emissions in _scored(shard, examples, criterion, model):
        tallied = criterion.tally(supervision, emissions.scores)
        total = total + on_grid(tallied, float(np.finfo(item.features.dtype).eps))
    return total


def accumulate_shard(
    criterion: Criterion[Any],
    model: AcousticModel,
    with_reference: bool,
    with_filters: bool,
    shard: Shard,
) -> tuple[ExactStatistics, list[Skip]]:
    skips: list[Skip] = []
    if device := _device_pass(shard, criterion, model):
        statistics: Statistics
        statistics, skips = device.accumulate(with_reference, with_filters)
        examples = device.too_large
    else:
        statistics, examples = model.statistics(), supervised(shard)
    total, by_filters = ExactStatistics(statistics), statistics.filters if with_filters else None
    for item, supervision, emissions in _scored(shard, examples, criterion, model, by_filters):
        try:
            outcome = criterion.evaluate(supervision, emissions.scores)
        except NoPathError as error:
            skips.append(unaligned(item.example.id, error))
            continue
        statistics.add(emissions, outcome.objective, outcome.gradient, item.gradient)
        if with_reference and outcome.reference:
            statistics.add_reference(emissions, outcome.reference())
        total.carry_if_due()
    return total, skips


def _device_pass(
    shard: Shard, criterion: Criterion[Any], model: AcousticModel
) -> "DevicePass | None":
    """The pass on the worker's device, if it has one that can take this criterion and model."""
    if not (on_tensors() and isinstance(criterion, OfPathSums) and isinstance(model, GmmHmm)):
        return None
    from dist_train.training.on_device import DevicePass  # it needs torch

    return DevicePass(shard, criterion, model)


def supervised(shard: Shard) -> list[Example]:
    return [example for example in shard.training if example.id in shard.supervision]


def _scored(
    shard: Shard,
    examples: Sequence[Example],
    criterion: Criterion[Any],
    model: AcousticModel,
    by_filters: Floats | None = None,
) -> Iterator[tuple[Item, Any, Emissions]]:
    if not examples:
        return
    scorer = model.scorer(criterion.acoustic_scale)
    for item in read_features(shard, examples, model.filters, by_filters):
        supervision = shard.supervision[item.example.id]
        yield item, supervision, scorer.score(item.features, supervision.wanted)


def decode(
    pool: Pool, split: str, model: AcousticModel, decoders: Sequence[Decoder], only: Sample = None
) -> list[dict[str, list[str]]]:
    """Return each decoder's words for each utterance of a set. The decoders share the scoring."""

    def transcribe(utterance: UtterancePass) -> list[list[str]]:
        return transcribe_together(decoders, utterance.scorer.stream(utterance.features))

    by_id = each_utterance(pool, split, model, transcribe, only)
    return [{key: each[index] for key, each in by_id.items()} for index in range(len(decoders))]


def each_utterance(
    pool: Pool,
    split: str,
    model: AcousticModel,
    work: Callable[[UtterancePass], Made],
    only: Sample = None,
) -> dict[str, Made]:
    """Collect what `work` makes of each utterance of a set, by id."""

    def on_shard(shard: Shard) -> dict[str, Made]:
        examples = [each for each in shard.sets[split] if only is None or each.id in only]
        scorer, reading = model.search_scorer(), threading.Lock()  # for one reader at a time
        items = read_features(shard, examples, model.filters)

        def next_item() -> Item | None:
            with reading:
                return next(items, None)

        def spectra(example: Example) -> Features:
            with reading:
                return _spectra(shard, example)

        def on_utterance(item: Item) -> tuple[str, Made]:
            each, features, _ = item
            return each.id, work(UtterancePass(each.id, features, scorer, partial(spectra, each)))

        return dict(on_all_cores(on_utterance, iter(next_item, None)))

    return pool.total(on_shard, operator.or_, label=f"decoding {split}")


def _spectra(shard: Shard, example: Example) -> Features:
    source, row = example.entry.spectra, example.entry.row
    assert source, "a job that reads spectra fills the store with them"
    return shard.spectra(source._replace(rows=range(row, row + 1)))[0]
