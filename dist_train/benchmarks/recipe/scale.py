"""An ML and an MMI iteration on ten times the training set, each size under a driver of its own."""

import json
import logging
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.memory import forget_peak, peak_gib
from dist_train.benchmarks.pools import idle_pools
from dist_train.benchmarks.processes import measured
from dist_train.benchmarks.recipe.projection import Costs, measure_costs, projected_rows
from dist_train.benchmarks.recipe.subject import BOOSTED, UNADAPTED, Recipe, training
from dist_train.cluster.lattice_cache import LatticeCache
from dist_train.cluster.pool import Change, Pool
from dist_train.cluster.shard import Shard
from dist_train.common import names
from dist_train.common.progress import report_nothing
from dist_train.common.storage import Json
from dist_train.corpus.held_out import split_sets
from dist_train.experiments.run import run_job
from dist_train.training.adapting import adopt_steps
from dist_train.training.dataset import Dataset, make_dataset

TIMES, TIME_TARGET, MEMORY_TARGET = 10, 11, 1.5
PLAIN_ROUNDS = 4  # a shared machine's speed drifts, so one short iteration is no measure
STAGES = {"ML": UNADAPTED, "MMI": BOOSTED}


def recipe_scale(bench: Bench) -> list[Measurement]:
    own = bench.recipe
    own.folder.mkdir(parents=True, exist_ok=True)
    if not (own.out / UNADAPTED / names.RESULT_FILE).exists():
        run_job(own.up_to(UNADAPTED), own.out, report=bench.report)
    with bench.scratch() as lattices:
        command = sys.executable, "-m", __name__, *own, lattices
        run = partial(measured, *command, cores=2, variables=own.variables)
        plain, large = (json.loads(run(str(times)).output) for times in (1, TIMES))
    work, rows = f"{large['hours']:.2g} hours against {plain['hours']:.2g}", []
    for key, unit, target in (
        ("cpu_seconds", "time", TIME_TARGET),
        ("gib", "memory", MEMORY_TARGET),
    ):
        for name, figure in large[key].items():
            details, ratio = {key: [plain[key][name], figure]}, figure / plain[key][name]
            rows.append(
                Measurement(f"{work}, {name}", ratio, f"× the {unit}", target, True, details)
            )
    return [*rows, *projected_rows(Costs(*plain["costs"]))]


def _copy(name: str, number: int) -> str:
    return f"copy{number}-{name}" if number else name


def _dataset(recipe: Recipe, pool: Pool, times: int) -> Dataset:
    """The training set so many times, under new speakers' names, with features of their own."""
    job, folder = recipe.job(), recipe.folder
    corpus = job.read_corpus()
    sets = split_sets(corpus.sets, job.corpus, None)
    sets["train"] = [
        replace(each, id=_copy(each.id, number), speaker=_copy(each.speaker, number))
        for number in range(times)
        for each in sets["train"]
    ]
    filled = job.fill_store(replace(corpus, sets=sets), job.store, pool, folder, report_nothing)
    return make_dataset(*filled, job.corpus, folder)


def _copy_supervision(shard: Shard, times: int) -> None:
    kept = shard.supervision
    assert isinstance(kept, LatticeCache)
    copies = ((_copy(key, number), kept[key]) for number in range(times) for key in kept)
    shard.supervision = LatticeCache(copies, kept.shared)


def _cpu_seconds(pool: Pool) -> float:
    """Of the driver and the worker, who take turns."""
    return time.process_time() + pool.total(lambda _: time.process_time())


def _run(recipe: Recipe, lattices: Path, times: int) -> Json:
    """A copy has its original's audio, so it gets that one's graph or lattice without a search."""
    seconds, worker_gib, job = {}, 0.0, recipe.job()
    with idle_pools(1) as new_pool:
        data, start = _dataset(recipe, pool := new_pool(1), times), recipe.recognizer(UNADAPTED)
        pool.distribute({"train": (examples := data.sets["train"])})
        adopt_steps(pool, start.steps, start.grammar)
        originals = examples[: len(examples) // times]
        text, ids = replace(data, sets={"train": originals}), frozenset(e.id for e in originals)
        for name, stage in STAGES.items():
            ready = training(pool, job, stage, text, start, lattices, ids)
            if times == 1:  # loading the kernels would make the larger set look better
                ready.iterate()
            pool.each(partial(_copy_supervision, times=times), Change.AMENDMENT)
            pool.each(lambda _: forget_peak())
            before, rounds = _cpu_seconds(pool), PLAIN_ROUNDS if times == 1 else 1
            for _ in range(rounds):
                frames = ready.iterate().frames
            seconds[name] = (_cpu_seconds(pool) - before) / rounds
            worker_gib = max(worker_gib, *pool.each(lambda _: peak_gib()))
        gib = {"the driver": peak_gib(), "a worker": worker_gib}
        costs = measure_costs(ready, frames, seconds["MMI"]) if times == 1 else None
    hours = frames * job.frontend.shift_ms / 3_600_000
    return {"hours": hours, "cpu_seconds": seconds, "gib": gib, "costs": costs}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(json.dumps(_run(Recipe.of(sys.argv[1:4]), Path(sys.argv[4]), int(sys.argv[5]))))
