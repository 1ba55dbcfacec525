"""The pass that gives each training utterance its supervision: graphs, lattices or an alignment."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dist_train.cluster.lattice_cache import LatticeCache
from dist_train.cluster.pool import Change, Pool
from dist_train.cluster.shard import Shard
from dist_train.common.arrays import Features
from dist_train.common.exact_sums import ExactSum, on_grid
from dist_train.common.storage import digests, make_folder
from dist_train.common.threads import on_all_cores
from dist_train.corpus.utterance import Skip, unaligned
from dist_train.criteria.aligned import OnAlignment
from dist_train.criteria.base import Criterion
from dist_train.decoding.space import Space
from dist_train.graphs.alignments import Alignments
from dist_train.graphs.graph import NoPathError
from dist_train.models.acoustic import AcousticModel
from dist_train.models.scores import Scores, WhereSearched
from dist_train.training.features import Item, read_features
from dist_train.training.lattice_store import LatticeStore
from dist_train.training.passes import Sample

Searched: TypeAlias = tuple[LatticeCache, list[Skip]]  # supervision by utterance id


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
