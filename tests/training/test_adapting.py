import numpy as np
import pytest

from dist_train.cluster.shard import Example, Shard
from dist_train.cluster.sharding import divide
from dist_train.corpus.store import Row, read_entries, write_part
from dist_train.decoding.adaptation import Adaptation, Adapter
from dist_train.decoding.lattices import Weights
from dist_train.models.gmm.fmllr import FmllrSettings
from dist_train.models.transforms import Transform
from dist_train.training import adapting
from dist_train.training.adapting import adopt_steps
from tests.builders import pool_over, spoken, three_phone_systems, tiny_utterances

SPACE, MODEL = three_phone_systems()["triphones"]
SHIFT = Transform(np.array([[1.0, 0.2, 0.5], [0.0, 0.9, -0.3]]))
FMLLR = Adaptation(MODEL, Weights(1.0, 0.0), 20.0, FmllrSettings(prior_frames=10, iterations=3))
STEPS = SHIFT, FMLLR, FMLLR


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    """Train and test have the same ids and speakers: two of four utterances, and one of one."""
    made = {}
    for seed, split in ((0, "train"), (3, "test")):
        said = [each for n in range(3) for each in spoken(tiny_utterances(seed + n, frames=40))][:9]
        path = str(tmp_path_factory.mktemp(split) / "part.arrow")
        write_part(path, [Row(str(i), x, 0, None) for i, (x, _) in enumerate(said)], 2)
        made[split] = [
            Example(key, f"speaker{int(key) // 4}", tuple(said[int(key)][1]), entry)
            for key, entry in read_entries(path).items()
        ]
    return made


def pool_with(sets, workers):
    return pool_over([Shard(each) for each in divide(sets, workers, whole_speakers=False)])


def features(pool):
    return {e.entry: shard.features(e) for shard in pool.shards for e in shard.examples}


@pytest.mark.parametrize(("workers", "at_once"), [(1, 256), (2, 256), (3, 1), (12, 2)])
def test_divided_speakers_get_the_very_transforms_of_whole_ones(
    sets, monkeypatch, workers, at_once
):
    monkeypatch.setattr(adapting, "DIVIDED_AT_ONCE", at_once)
    adopt_steps(pool := pool_with(sets, workers), STEPS, SPACE.grammar)
    found, plain, adapter = features(pool), Shard(sets), Adapter(FMLLR, SPACE.grammar)
    for split, examples in sets.items():
        for own in (examples[:4], examples[4:8], examples[8:]):
            expected = start = [SHIFT.apply(plain.features(each)) for each in own]
            transcripts = [each.words for each in own] if split == "train" else None
            for _ in range(2):
                expected = list(map(adapter.estimate(expected, transcripts).apply, expected))
            assert np.abs(np.subtract(expected, start)).max() > 0.1
            np.testing.assert_array_equal([found[each.entry] for each in own], expected)


def test_only_the_steps_after_a_change_are_estimated_again(sets, monkeypatch):
    searched, states = [], Adapter.states
    monkeypatch.setattr(Adapter, "states", lambda *own: searched.append(1) or states(*own))
    pool = pool_with(sets, 3)

    def passes(*steps):
        searched.clear()
        adopt_steps(pool, steps, SPACE.grammar)
        return len(searched) / 18

    assert passes(SHIFT, FMLLR) == 1
    once = features(pool)
    assert passes(*STEPS) == 1
    assert passes(*STEPS, SHIFT) == passes(SHIFT, FMLLR) == 0
    np.testing.assert_equal(features(pool), once)
    assert passes(FMLLR, FMLLR) == 2
