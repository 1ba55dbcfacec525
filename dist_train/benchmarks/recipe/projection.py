"""A cost model: what MMI on 1,000 hours would take, from what one worker was measured to take."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dist_train.benchmarks.bench import Measurement
from dist_train.benchmarks.subject import Training
from dist_train.benchmarks.timing import Side, race, seconds_of, timed
from dist_train.cluster.lattice_cache import LatticeCache
from dist_train.cluster.pool import FAN_IN
from dist_train.cluster.shard import Shard
from dist_train.models.gmm.model import GmmHmm
from dist_train.models.gmm.statistics import GmmStatistics

FRAMES = 1000 * 3600 * 100
WORKERS = (8, 64, 256)
BYTES_PER_SECOND = 10e9 / 8  # assumed of each node's network


class Costs(NamedTuple):
    search_seconds_per_frame: float
    pass_seconds_per_frame: float
    lattice_bytes_per_frame: float
    model_bytes: int
    statistics_bytes: int
    reduce_seconds: float  # to get one worker's statistics through Ray on loopback, and add them
    update_seconds: float

    def iteration_seconds(self, workers: int) -> float:
        """The time of an iteration, if the driver sends the model to a node for each worker."""
        sending, parts, in_turn = workers * self.model_bytes / BYTES_PER_SECOND, workers, 0
        while parts > 1:  # up the tree
            parts, in_turn = math.ceil(parts / FAN_IN), in_turn + min(parts, FAN_IN)
        reducing = in_turn * (self.reduce_seconds + self.statistics_bytes / BYTES_PER_SECOND)
        computing = FRAMES / workers * self.pass_seconds_per_frame
        return sending + computing + reducing + self.update_seconds


def measure_costs(training: Training, frames: int, iteration: float) -> Costs:
    """Divide up the seconds of an `iteration` over so many frames."""
    pool, model = training.pool, training.model
    sums = _filled(model)
    sides: dict[str, Side] = {
        "reduce": partial(timed, lambda: sums + pool.total(lambda _: _filled(model))),
        "update": partial(timed, lambda: training.optimizer.update(model, sums, {}, 0)),
    }
    reduce, update = seconds_of(race(sides, rounds=3)).values()
    return Costs(
        training.search_seconds / frames,
        (iteration - reduce - update) / frames,
        pool.total(_lattice_bytes) / frames,
        sum(array.nbytes for array in model.to_arrays().values()),
        sums.numerator.nbytes + sums.denominator.nbytes + sums.reference.nbytes,
        reduce,
        update,
    )


def _filled(model: GmmHmm) -> GmmStatistics:
    """Statistics that fit the model. Sums that are zero would not be sent."""
    sums = model.statistics()
    powers = np.column_stack((np.ones(model.size), model.means, model.means**2 + model.variances))
    sums.numerator[:], sums.denominator[:], sums.reference[:] = 2 * powers, powers, 2 * powers
    return sums


def _lattice_bytes(shard: Shard) -> int:
    assert isinstance(shard.supervision, LatticeCache)
    return shard.supervision.bytes


def projected_rows(costs: Costs) -> list[Measurement]:
    rows = []
    for workers in WORKERS:
        details = {
            "costs": costs._asdict(),
            "search_seconds": FRAMES / workers * costs.search_seconds_per_frame,
            "lattice_gib_per_worker": FRAMES / workers * costs.lattice_bytes_per_frame / 2**30,
        }
        work = f"an MMI iteration on 1,000 hours, {workers} workers"
        seconds = costs.iteration_seconds(workers)
        rows.append(Measurement(work, seconds, "seconds", None, details=details))
    return rows
