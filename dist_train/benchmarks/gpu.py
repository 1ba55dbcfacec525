"""A GPU's worker against one CPU core: whether they agree, and how much quicker it is."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.subject import Subject, sized
from dist_train.benchmarks.timing import Pass, race, seconds_of, timed
from dist_train.cluster.pool import InProcessPool, Pool
from dist_train.common import devices
from dist_train.common.arrays import Ints
from dist_train.common.errors import SurroundingsError
from dist_train.criteria.base import Criterion, OfPathSums, Outcome
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.criteria.pmce import PhoneClassificationError
from dist_train.criteria.smbr import StateBayesRisk
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import Space
from dist_train.graphs.nbest import n_best
from dist_train.graphs.path_list import PathList, list_paths
from dist_train.graphs.space import SearchSpace
from dist_train.graphs.summed import Gradient, Summed, Sums
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.statistics import GmmStatistics
from dist_train.models.scores import Cells, Scores
from dist_train.training import passes

DEVICE: devices.Device = "cuda"
ROUNDS = 3  # the best counts, so the first may compile the kernels
UNIT, TARGET = "× one core", 1
# The CPU drops a Gaussian's smallest counts, and rounding may move a path across a search's beam.
MOST_DIFFERENT = 0.01
WEIGHTS = Weights(10.0, 0.0)


class _Listed(NamedTuple):
    paths: PathList
    wanted: Cells


class _ExpectedRank(OfPathSums[_Listed]):
    """Minus the mean rank in an N-best list. It does MDE's work, and needs no detector."""

    name: str = "expected_rank"
    acoustic_scale: float = 0.1

    def prepare(self, space: SearchSpace, words: Ints, score: Callable[[], Scores]) -> _Listed:
        scores = score()
        paths = list_paths([n_best(space.whole(), scores, count=10, beam=12.0)], scores)
        return _Listed(paths, paths.cells())

    def sums(self, supervision: _Listed) -> list[Summed]:
        return [Summed(supervision.paths)]

    def outcome(self, supervision: _Listed, sums: Sums[Gradient]) -> Outcome[Gradient]:
        posteriors = softmax(sums.log_ratios(0), axis=1)
        ranks = np.arange(posteriors.size)
        mean = float((posteriors * ranks).sum())
        return Outcome(-mean, sums.listed_gradient(0, posteriors * (mean - ranks)))


def require_gpu() -> None:
    try:
        with devices.using(DEVICE):
            devices.torch_device()
    except SurroundingsError as error:
        raise SurroundingsError(f"--only gpu: {error}") from None


def gpu(bench: Bench) -> list[Measurement]:
    subject, cores = bench.subject, len(os.sched_getaffinity(0))
    pools: dict[str, Pool] = {"cpu": InProcessPool(), "gpu": InProcessPool(DEVICE, cores)}
    model, rows = subject.models[-1], []
    for name, criterion in _criteria(subject).items():
        rows.append(_pass(f"{name} pass", subject, model, criterion, pools))
    return [*rows, _lattices(subject, model, pools), _decoding(subject, model, pools)]


def _criteria(subject: Subject) -> dict[str, Criterion[Any]]:
    """Criteria that, between them, use every kernel."""
    return {
        "ML": MaximumLikelihood(),
        "Viterbi": MaximumLikelihood(alignment="viterbi"),
        "MMI": subject.criterion("mmi"),
        "sMBR": StateBayesRisk(),
        "P-MCE": PhoneClassificationError(),
        "N-best": _ExpectedRank(),
    }


def _pass(
    work: str, subject: Subject, model: GmmHmm, criterion: Criterion[Any], pools: dict[str, Pool]
) -> Measurement:
    """Time a pass of training. Both sides have the graphs or lattices that the CPU made."""
    subject.training("mmi", model, criterion, pool=pools["cpu"])
    (kept,) = pools["cpu"].each(lambda shard: shard.supervision)
    pools["gpu"].distribute({"train": subject.data.sets["train"]})
    pools["gpu"].each(lambda shard: setattr(shard, "supervision", kept))

    def side(pool: Pool) -> Pass:
        return timed(lambda: passes.accumulate(pool, criterion, model, False)[0])

    best = race({name: partial(side, pool) for name, pool in pools.items()}, ROUNDS)
    difference = _difference(best["cpu"].answer, best["gpu"].answer)
    return _row(sized(work, model), best, difference)


def _difference(one: GmmStatistics, other: GmmStatistics) -> float:
    """The greatest relative difference: of the objectives, the Gaussians' sums or the visits."""
    names = "objective", "numerator", "denominator", "visits"
    pairs = [(getattr(one, name), getattr(other, name)) for name in names]
    return float(np.max([np.abs(a - b).sum() / max(np.abs(a).sum(), 1) for a, b in pairs]))


def _lattices(subject: Subject, model: GmmHmm, pools: dict[str, Pool]) -> Measurement:
    def side(pool: Pool) -> Pass:
        training = subject.training("mmi", model, pool=pool)
        (kept,) = pool.each(lambda shard: shard.supervision)
        arcs = {key: len(each.denominator.graph.hmm) for key, each in kept.items()}
        return Pass(training.search_seconds, arcs)

    best = race({name: partial(side, pool) for name, pool in pools.items()}, ROUNDS)
    one, other = best["cpu"].answer, best["gpu"].answer
    different = sum(abs(one.get(key, 0) - other.get(key, 0)) for key in one | other)
    share = different / sum(one.values())
    return _row(sized("lattices", model), best, share)


def _decoding(subject: Subject, model: GmmHmm, pools: dict[str, Pool]) -> Measurement:
    decoder = Decoder(Space(subject.grammar(), model.topology), WEIGHTS, subject.job.decode.beam)

    def side(pool: Pool) -> Pass:
        pool.distribute(subject.data.sets)
        return timed(lambda: passes.decode(pool, "train", model, [decoder])[0])

    best = race({name: partial(side, pool) for name, pool in pools.items()}, ROUNDS)
    one, other = best["cpu"].answer, best["gpu"].answer
    share = sum(one[key] != other.get(key) for key in one) / len(one)
    return _row(sized("decoding", model), best, share)


def _row(work: str, best: dict[str, Pass], difference: float) -> Measurement:
    details = {"seconds": seconds_of(best), "difference": difference}
    ratio = best["cpu"].seconds / best["gpu"].seconds
    agrees = difference <= MOST_DIFFERENT
    return Measurement(f"GPU, {work}", ratio, UNIT, TARGET, details=details, agrees=agrees)
