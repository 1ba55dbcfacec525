"""New features and new states from the alignments that the shards hold."""

from functools import partial

import numpy as np

from dist_train.cluster.pool import Pool
from dist_train.common.arrays import Features, Floats, Ints, owners
from dist_train.graphs.phone_string import PhoneString
from dist_train.models.gmm.model import SMALLEST_VARIANCE, GmmHmm, flat_start
from dist_train.models.gmm.statistics import GmmStatistics
from dist_train.models.lda import LdaSettings, lda, mllt
from dist_train.models.topology import (
    PLACES,
    Contexts,
    Topology,
    count_phones,
    hmms_of,
    longest_hmm,
    monophones,
    state_links,
    without_context,
)
from dist_train.models.transforms import Transform, outer_products, spliced, symmetric, with_one
from dist_train.models.tying import Questions, TreeSettings, tie_states
from dist_train.optimizers.em import ExpectationMaximisation
from dist_train.training.aligned import class_sums, total_scatter


def estimate_projection(pool: Pool, columns: int, settings: LdaSettings) -> Transform:
    """Estimate LDA and MLLT on the features' first `columns`, with aligned states as classes."""
    splice = partial(_spliced_frames, columns=columns, context=settings.context)
    _, sums = class_sums(pool, splice)
    matrix = lda(sums, total_scatter(pool, splice), settings.dimensions)
    projection = Transform(matrix, settings.context)
    _, scatters = class_sums(pool, partial(_outer_products, projection=projection))
    rotation = mllt(symmetric(scatters), settings.mllt_iterations)
    return projection._replace(matrix=rotation @ matrix)


def _spliced_frames(
    features: Features, string: PhoneString, columns: int, context: int
) -> tuple[Ints, Floats]:
    return string.states, with_one(spliced(features[:, :columns], context))


def _outer_products(
    features: Features, string: PhoneString, projection: Transform
) -> tuple[Ints, Floats]:
    return string.states, outer_products(with_one(projection.apply(features)))


def restart_model(
    pool: Pool,
    topology: Topology,
    floor_share: float,
    tree: TreeSettings | None,
    questions: Questions | None,
) -> GmmHmm:
    """Fit one Gaussian to each state of a new tree, or else of the `topology` that aligned."""
    seen, links, rows = _context_sums(pool, topology)
    visits, sums = rows[:, 0], rows[:, 1:]
    mean, variance = _pooled(_by_state(topology, seen, links, sums))
    if tree:
        floor = floor_share * variance
        topology = tie_states(without_context(topology), seen, links, sums, floor, tree, questions)
    totals, visits = (_by_state(topology, seen, links, each) for each in (sums, visits))
    statistics = GmmStatistics(totals, 0 * totals, 0 * totals, visits)
    flat = flat_start(topology, mean, variance, floor_share)
    return ExpectationMaximisation().update(flat, statistics, {}, 0)[0]


def left_biphones(
    pool: Pool,
    aligning: Topology,
    subsampling: int,
    floor_share: float,
    tree: TreeSettings,
    questions: Questions | None,
) -> Topology:
    """Tie the states of a network, whose HMMs are shorter by its subsampling.

    The network sees the next phone for itself, and without it a phone n-gram's graph stays small.
    """
    seen, links, rows = _context_sums(pool, aligning)
    sums, old = rows[:, 1:], np.diff(without_context(aligning).first)
    _, variance = _pooled(_by_state(aligning, seen, links, sums))
    new = np.maximum(old // subsampling, 1)
    plain, links = (
        monophones(new.tolist(), aligning.silence),
        links * new[seen.phone] // old[seen.phone],
    )
    seen = seen._replace(right=0 * seen.right)
    return tie_states(plain, seen, links, sums, floor_share * variance, tree, questions)


def _context_sums(pool: Pool, topology: Topology) -> tuple[Contexts, Ints, Floats]:
    """The contexts and links that occur, each with its sum of the rows of `_in_context`."""
    shape = (PLACES, *[count_phones(topology)] * 3, longest_hmm(topology))
    classes, rows = class_sums(pool, partial(_in_context, links=state_links(topology), shape=shape))
    *context, links = np.unravel_index(classes, shape)
    return Contexts(*context), links, rows


def _by_state(topology: Topology, seen: Contexts, links: Ints, values: Floats) -> Floats:
    totals = np.zeros((topology.states.max() + 1, *values.shape[1:]))
    np.add.at(totals, topology.states[topology.first[hmms_of(topology, seen)] + links], values)
    return totals


def _in_context(
    features: Features, string: PhoneString, links: Ints, shape: tuple[int, ...]
) -> tuple[Ints, Floats]:
    """Rows of [whether the state is entered, 1, x, x²], by context and link."""
    position, link, x = owners(string.boundaries), links[string.states], features.astype(np.float64)
    classes = np.ravel_multi_index((*(each[position] for each in string.contexts), link), shape)
    entered = np.diff(position * shape[-1] + link, prepend=-1) > 0
    return classes, np.column_stack((entered, np.ones(len(x)), x, x * x))


def _pooled(sums: Floats) -> tuple[Floats, Floats]:
    """The mean, and the variance within states. After LDA, the total is far too high a floor."""
    count, first, second = np.split(sums[sums[:, 0] > 0], [1, 1 + sums.shape[1] // 2], axis=1)
    within = (second - first**2 / count).sum(axis=0) / count.sum()
    return first.sum(axis=0) / count.sum(), np.maximum(within, SMALLEST_VARIANCE)
