"""The passes over the data: a function on each shard, and a reduce on the driver."""

import operator
import threading
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from dist_train.cluster.lattice_cache import LatticeCache
from dist_train.cluster.meter import counted
from dist_train.cluster.pool import Change, Pool, add_parts
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features, Floats
from dist_train.common.devices import on_tensors
from dist_train.common.exact_sums import ExactSum, on_grid
from dist_train.common.storage import digests, make_folder
from dist_train.common.threads import on_all_cores
from dist_train.corpus.utterance import Skip, unaligned
from dist_train.criteria.aligned import OnAlignment
from dist_train.criteria.base import Criterion, OfPathSums
from dist_train.decoding.decoder import Decoder, transcribe_together
from dist_train.decoding.space import Space
from dist_train.graphs.alignments import Alignments
from dist_train.graphs.graph import NoPathError
from dist_train.models.acoustic import AcousticModel, Emissions, Statistics, UtterancePass
from dist_train.models.exact_statistics import ExactStatistics
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.scores import Scores, WhereSearched
from dist_train.training.features import Item, read_features
from dist_train.training.lattice_store import LatticeStore

if TYPE_CHECKING:
    from dist_train.training.on_device import DevicePass

Made = TypeVar("Made")
Sample: TypeAlias = Container[str] | None  # the ids of a part of a set; None for all of it
Searched: TypeAlias = tuple[LatticeCache, list[Skip]]  # supervision by utterance id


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


def supervise(
    pool: Pool,
    criterion: Criterion[Any],
    model: AcousticModel,
    space: Space,
    share: bool = False,
    lattices: Path | None = None,
    only: frozenset[str] | None = None,
    alignments: Alignments | None = None,
) -> list[Skip]:
    """Have each shard make and keep its utterances' graphs or lattices.

    With `share`, the next criterion that would make the same search gets this one's result. The
    workers that see the folder `lattices` store their searches there, and take any that it has.
    Later passes read `only` the utterances of these ids. Given `alignments`, nothing is searched.
    """
    inputs = digests(model.to_arrays()), space.grammar.key, space.reweighting
    search = partial(_search, criterion=criterion, model=model, space=space, only=only)
    searches = criterion.discriminative and not isinstance(criterion, OnAlignment)
    if alignments:
        search = partial(_from_alignments, criterion=criterion, alignments=alignments, only=only)
    elif lattices and searches:
        make_folder(lattices)
        search = partial(search, stored=(lattices, (inputs, criterion.acoustic_scale)))
    shares = share and criterion.search_key is not None
    key = (criterion.search_key, inputs, only) if shares else None
    label = "making lattices" if searches else "making graphs"
    skips = pool.each(partial(_supervise, search=search, key=key), Change.SUPERVISION, label)
    if criterion.surveys:
        surveyed = pool.total(partial(_survey, criterion=criterion)).value
        if surveyed.any():
            summary = criterion.summary(surveyed, model.topology)
            pool.each(partial(_complete, criterion=criterion, summary=summary), Change.AMENDMENT)
    return [skip for some in skips for skip in some]


def _supervise(shard: Shard, search: Callable[[Shard], Searched], key: object) -> list[Skip]:
    shard.supervision = {}  # frees its room on the disk
    if key is None:
        shard.supervision, skips = search(shard)
        return skips
    key = key, [made_by for made_by, _ in shard.transforms]
    if shard.shared is None or shard.shared[0] != key:
        shard.shared = None
        shard.shared = key, search(shard)
    shard.supervision, skips = shard.shared[1]
    return skips


def _search(
    shard: Shard,
    criterion: Criterion[Any],
    model: AcousticModel,
    space: Space,
    only: Sample,
    stored: tuple[Path, object] | None = None,
) -> Searched:
    scorer, skips, store = model.search_scorer(criterion.acoustic_scale), [], None
    if stored and stored[0].is_dir():
        store = LatticeStore(stored[0], (stored[1], [made_by for made_by, _ in shard.transforms]))
    shared = (space.topology, space.whole()) if criterion.keeps_whole_graph else (space.topology,)

    def score(features: Features) -> Scores:
        return scorer.score(features, WhereSearched() if criterion.only_searches else None).scores

    def prepare(item: Item) -> tuple[str, Any]:
        (example, features, _), word_ids = item, space.grammar.lexicon.word_ids
        words = np.array([word_ids[word] for word in example.words], np.int64)
        own = space.recalling(partial(store.recall, example.id)) if store else space
        try:
            return example.id, criterion.prepare(own, words, partial(score, features))
        except NoPathError as error:
            return example.id, error.with_traceback(None)  # which would hold the scores

    def prepared() -> Iterator[tuple[str, Any]]:
        examples = [each for each in shard.training if only is None or each.id in only]
        for key, made in on_all_cores(prepare, read_features(shard, examples, model.filters)):
            if isinstance(made, NoPathError):
                skips.append(unaligned(key, made))
            else:
                yield key, made
        if store:
            store.flush()

    return LatticeCache(prepared(), shared), skips


def _from_alignments(
    shard: Shard, criterion: Criterion[Any], alignments: Alignments, only: Sample
) -> Searched:
    skips, topology = list[Skip](), alignments.topology

    def prepared() -> Iterator[tuple[str, Any]]:
        assert isinstance(criterion, OnAlignment)
        for example in (each for each in shard.training if only is None or each.id in only):
            try:
                string = alignments.string(example.id, example.entry.frames)
                yield example.id, criterion.from_alignment(string, topology)
            except NoPathError as error:
                skips.append(unaligned(example.id, error))

    return LatticeCache(prepared(), (topology,)), skips


def _survey(shard: Shard, criterion: Criterion[Any]) -> ExactSum:
    total = ExactSum(np.zeros(1))  # it broadcasts
    for counts in map(criterion.survey, shard.supervision.values()):
        total += on_grid(counts, float(np.finfo(np.float32).eps))
    return total


def _complete(shard: Shard, criterion: Criterion[Any], summary: object) -> None:
    kept = shard.supervision
    assert isinstance(kept, LatticeCache)
    shard.supervision = kept.converted(lambda each: criterion.complete(each, summary), summary)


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
