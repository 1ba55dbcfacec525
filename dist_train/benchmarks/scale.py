"""Ten times the corpus, and utterances ten times as long, each on a worker of its own."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.memory import private_gib
from dist_train.benchmarks.pools import idle_pools
from dist_train.benchmarks.subject import Subject, Training
from dist_train.benchmarks.timing import Pass, race, seconds_of, timed
from dist_train.cluster.shard import Example
from dist_train.corpus import store
from dist_train.frontend.caching import PART_UTTERANCES

TIMES, TARGET = 10, 11
MEMORY_TARGET = 1.25  # a worker's list of its utterances grows, and nothing else should


def scale(bench: Bench) -> list[Measurement]:
    subject, model = bench.subject, bench.subject.models[0]
    plain, rows = subject.data.sets["train"], []
    with bench.scratch() as folder, idle_pools(3) as new_pool:
        joined = [plain[first : first + TIMES] for first in range(0, len(plain), TIMES)]
        sets = {
            "plain": plain,
            "corpus": _stored(subject, [[each] for each in plain] * TIMES, folder / "corpus"),
            "length": _stored(subject, joined, folder / "length"),
        }
        pools = {name: new_pool(1) for name in sets}
        for stage in ("ml", "mmi"):
            made = {k: subject.training(stage, model, None, v, pools[k]) for k, v in sets.items()}
            # Every side goes through as many frames, and so meets as much of the machine's noise.
            repeats = dict.fromkeys(sets, TIMES) | {"corpus": 1}
            best = race({k: partial(_repeated, made[k], repeats[k]) for k in sets}, rounds=3)
            details = {"seconds": seconds_of(best), "iterations": repeats}
            details["search_seconds"] = {k: each.search_seconds for k, each in made.items()}
            for name in ("corpus", "length"):
                ratio = TIMES * best[name].seconds / best["plain"].seconds
                work = f"{TIMES} times the {name}, {stage.upper()}"
                rows.append(Measurement(work, ratio, "× the time", TARGET, True, details))
        memory = {name: pool.total(lambda _: private_gib()) for name, pool in pools.items()}
    ratio, work = memory["corpus"] / memory["plain"], f"{TIMES} times the corpus, private memory"
    return [*rows, Measurement(work, ratio, "× the memory", MEMORY_TARGET, True, {"gib": memory})]


def _repeated(training: Training, times: int) -> Pass:
    return timed(lambda: [training.iterate().frames for _ in range(times)])


def _stored(subject: Subject, groups: Sequence[Sequence[Example]], folder: Path) -> list[Example]:
    """Write a new feature store in which each group is joined into one utterance."""
    made = []
    for first in range(0, len(groups), PART_UTTERANCES):
        some = {str(first + n): g for n, g in enumerate(groups[first : first + PART_UTTERANCES])}
        rows = [
            store.Row(key, np.concatenate(list(map(subject.features, group))), 0, None)
            for key, group in some.items()
        ]
        store.write_part(path := str(folder / f"{first}.arrow"), rows, rows[0].features.shape[1])
        for key, entry in store.Part(path).entries().items():
            words = tuple(word for each in some[key] for word in each.words)
            made.append(Example(key, key, words, entry))
    return made
