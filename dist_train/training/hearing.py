"""A pass that shows each utterance of a set in full: features, scores and spectra."""

import operator
from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

from dist_train.cluster.pool import Pool
from dist_train.cluster.shard import Example, Shard
from dist_train.common.arrays import Features
from dist_train.models.emissions import Scorer
from dist_train.models.gmm_hmm import GmmHmm
from dist_train.tasks.pruning import Heard
from dist_train.training.reading import read_features

Made = TypeVar("Made")


def each_heard(
    pool: Pool, role: str, model: GmmHmm, work: Callable[[str, Heard], Made]
) -> dict[str, Made]:
    """`work` gets each utterance's id too."""

    def on_shard(shard: Shard) -> dict[str, Made]:
        scorer, made = Scorer(model), {}
        for example, features, _ in read_features(shard, shard.sets[role], model.filters):
            scores = cache(lambda features=features: scorer.score(features).scores)
            heard = Heard(features, scores, partial(_spectra, shard, example))
            made[example.id] = work(example.id, heard)
        return made

    return pool.total(on_shard, operator.or_, label=f"detecting in {role}")


def _spectra(shard: Shard, example: Example) -> Features:
    source, row = example.entry.spectra, example.entry.row
    assert source, "a job that prunes by the signal fills the store with spectra"
    return shard.spectra(source._replace(rows=range(row, row + 1)))[0]
