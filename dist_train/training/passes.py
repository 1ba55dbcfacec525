"""The passes over the data: a function on each shard, and a reduce on the driver."""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.cluster.shard import Shard
from dist_train.common.arrays import Features, Floats
from dist_train.common.exact_sums import on_grid
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.utterance import Skip
from dist_train.criteria.base import Criterion
from dist_train.graphs.graph import Graph, NoPathError
from dist_train.models.emissions import Scorer
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.models.scores import Scores
from dist_train.models.statistics import Statistics
from dist_train.tasks.recognition import Decoder


def feature_moments(pool: Pool) -> tuple[Floats, Floats]:
    """The mean and the variance of the training features."""
    count, first, second = reduce(operator.add, pool.each(_feature_sums))
    return first / count, second / count - (first / count) ** 2


def _feature_sums(shard: Shard) -> Floats:
    sums = np.zeros((3, 1))  # of 1, x and x²; it broadcasts to the features' width
    for example in shard.training:
        features = shard.features(example)
        terms = np.stack([(features.astype(np.float64) ** power).sum(axis=0) for power in range(3)])
        sums = sums + on_grid(terms, float(np.finfo(features.dtype).eps))
    return sums


def supervise(
    pool: Pool, criterion: Criterion[Any], model: GmmHmm, graph: Graph, lexicon: Lexicon
) -> list[Skip]:
    """Have each shard make and keep its utterances' graphs or lattices."""
    work = partial(_supervise, criterion=criterion, model=model, graph=graph, lexicon=lexicon)
    skips = [skip for some in pool.each(work) for skip in some]
    if criterion.surveys:
        surveyed = reduce(operator.add, pool.each(partial(_survey, criterion=criterion)))
        pool.each(partial(_complete, criterion=criterion, surveyed=surveyed))
    return skips


def _supervise(
    shard: Shard, criterion: Criterion[Any], model: GmmHmm, graph: Graph, lexicon: Lexicon
) -> list[Skip]:
    scorer = Scorer(model, criterion.acoustic_scale)

    def score(features: Features) -> Scores:
        return scorer.score(features).scores

    shard.supervision, skips = {}, []
    for example in shard.training:
        words = np.array([lexicon.word_ids[word] for word in example.words], np.int64)
        try:
            kept = criterion.prepare(graph, words, partial(score, shard.features(example)))
        except NoPathError as error:
            skips.append(_unaligned(example.id, error))
        else:
            shard.supervision[example.id] = kept
    return skips


def _survey(shard: Shard, criterion: Criterion[Any]) -> Floats:
    counts = map(criterion.survey, shard.supervision.values())
    return sum((on_grid(each, float(np.finfo(np.float32).eps)) for each in counts), np.zeros(1))


def _complete(shard: Shard, criterion: Criterion[Any], surveyed: Floats) -> None:
    for key, kept in shard.supervision.items():
        shard.supervision[key] = criterion.complete(kept, surveyed)


def accumulate(
    pool: Pool, criterion: Criterion[Any], model: GmmHmm, with_reference: bool
) -> tuple[Statistics, list[Skip]]:
    work = partial(_accumulate, criterion=criterion, model=model, with_reference=with_reference)
    statistics, skips = zip(*pool.each(work), strict=True)
    return reduce(operator.add, statistics), [skip for some in skips for skip in some]


def _accumulate(
    shard: Shard, criterion: Criterion[Any], model: GmmHmm, with_reference: bool
) -> tuple[Statistics, list[Skip]]:
    scorer = Scorer(model, criterion.acoustic_scale)
    statistics, skips = Statistics.zeros(model), []
    for example in shard.training:
        if (supervision := shard.supervision.get(example.id)) is None:
            continue
        emissions = scorer.score(shard.features(example), supervision.wanted)
        try:
            outcome = criterion.evaluate(supervision, emissions.scores)
        except NoPathError as error:
            skips.append(_unaligned(example.id, error))
            continue
        statistics.add(emissions, outcome.objective, outcome.gradient)
        if with_reference:
            statistics.add_reference(emissions, outcome.reference)
    return statistics, skips


def _unaligned(utterance: str, error: NoPathError) -> Skip:
    return Skip(utterance, f"cannot be aligned with its transcript: {error}")


def decode(
    pool: Pool, role: str, model: GmmHmm, decoders: Sequence[Decoder]
) -> list[dict[str, list[str]]]:
    """For each decoder, the words of each utterance of a set. They share the scoring."""
    work = partial(_decode, role=role, model=model, decoders=decoders)
    by_id = reduce(operator.or_, pool.each(work))
    return [{key: each[index] for key, each in by_id.items()} for index in range(len(decoders))]


def _decode(
    shard: Shard, role: str, model: GmmHmm, decoders: Sequence[Decoder]
) -> dict[str, list[list[str]]]:
    scorer, hypotheses = Scorer(model), {}
    for example in shard.sets[role]:
        scores = scorer.score(shard.features(example)).scores
        hypotheses[example.id] = [decoder.transcribe(scores) for decoder in decoders]
    return hypotheses
