"""Single-pass retraining: a model's Gaussians, estimated anew on the features of other filters.

Young and others, "The HTK book".
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.cluster.shard import Shard
from dist_train.common.arrays import Floats
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.decoding.space import Space
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import NoPathError, used_states
from dist_train.models.exact_statistics import ExactStatistics
from dist_train.models.filterbanks import Filterbanks
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.statistics import GmmStatistics
from dist_train.models.scores import Reached
from dist_train.optimizers.em import ExpectationMaximisation
from dist_train.training.features import read_features

BEAM = MaximumLikelihood().beam


def retrained(pool: Pool, model: GmmHmm, space: Space, matrix: Floats) -> GmmHmm:
    """Swap the model's one filterbank for `matrix`. Each Gaussian keeps the frames that it had."""
    assert model.filters
    both = model.filters._replace(matrices=np.stack([model.filters.matrices[0], matrix]))
    work = partial(_statistics, model=model, space=space, both=both)
    statistics = pool.total(work, label="retraining").value
    assert isinstance(statistics, GmmStatistics)
    sums = statistics.numerator.sum(axis=0)
    mean, squares = np.split(sums[1:] / sums[0], 2)
    background = np.stack([mean, squares - mean**2])
    filters = model.filters.freed()._replace(matrices=matrix[None], background=background)
    floor = model.variance_floor * background[1] / model.filters.background[1]
    moved = replace(model, filters=filters, variance_floor=floor)
    return ExpectationMaximisation().update(moved, statistics, {}, 0)[0]


def _statistics(shard: Shard, model: GmmHmm, space: Space, both: Filterbanks) -> ExactStatistics:
    scorer, word_ids = model.scorer(), space.grammar.lexicon.word_ids
    total = ExactStatistics(statistics := model.statistics())
    for example, (old, new), _ in read_features(shard, shard.training, both):
        try:
            graph = space.numerator(np.array([word_ids[w] for w in example.words], np.int64))
            emissions = scorer.score(old, Reached(used_states(graph)))
            log_total, posteriors = forward_backward(graph, emissions.scores, BEAM)
        except NoPathError:  # training lists it
            continue
        statistics.add(emissions._replace(features=new[None]), log_total, posteriors)
        total.carry_if_due()
    return total
