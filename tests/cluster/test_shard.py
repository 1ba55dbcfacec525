import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.cluster import shard as shard_module
from dist_train.cluster.journal import Journal
from dist_train.cluster.pool import Change
from dist_train.cluster.shard import Example, Shard, count_frames, rows_by_part
from dist_train.cluster.sharding import divide
from dist_train.corpus.store import Entry, Row, read_entries, write_part
from dist_train.training.train_sample import train_sample


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=30), st.integers(1, 8))
def test_each_utterance_is_in_one_shard_and_frames_are_balanced(lengths, count):
    examples = [
        Example(str(i), "speaker", (), Entry("", i, n, 16000, None)) for i, n in enumerate(lengths)
    ]
    shards = [shard["train"] for shard in divide({"train": examples}, count, whole_speakers=False)]
    assert sorted(each for shard in shards for each in shard) == sorted(examples)
    loads = [sum(each.entry.frames for each in shard) for shard in shards]
    assert len(loads) == count
    assert max(loads) - min(loads) <= max(lengths)


def corpus(utterances, seed=0):
    """Speakers with so many utterances each, of about 12 seconds, in parts of 64."""
    speakers = np.repeat(np.arange(len(utterances)), utterances)
    frames = np.random.default_rng(seed).integers(800, 1700, len(speakers)).tolist()
    return [
        Example(str(i), str(speaker), (), Entry(str(i // 64), i % 64, frames[i], 0, None))
        for i, speaker in enumerate(speakers)
    ]


def speaking(frames):
    return [Example(str(i), str(i), (), Entry("", i, n, 0, None)) for i, n in enumerate(frames)]


@pytest.mark.parametrize(("whole_speakers", "most_parts"), [(False, 16), (True, 24)])
def test_with_100_hours_on_32_workers_each_needs_few_parts(whole_speakers, most_parts):
    examples = corpus(np.random.default_rng(0).integers(80, 148, 251))
    assert 440 < len(rows_by_part({"train": examples})) < 460
    shards = divide({"train": examples}, 32, whole_speakers)
    assert sorted(each for shard in shards for each in shard["train"]) == sorted(examples)
    assert max(len(rows_by_part(shard)) for shard in shards) <= most_parts
    assert max(count_frames(each["train"]) for each in shards) < 1.01 * count_frames(examples) / 32
    speakers = sum(len({each.speaker for each in shard["train"]}) for shard in shards)
    assert (speakers == 251) == whole_speakers


def test_two_workers_get_even_halves_of_21_speakers():
    examples = corpus(np.random.default_rng(0).integers(30, 80, 21))
    one, other = (count_frames(each["train"]) for each in divide({"train": examples}, 2, True))
    assert one == pytest.approx(other, rel=0.005)


def test_the_speakers_and_the_sample_of_a_small_set_are_shared_evenly():
    examples = corpus(np.random.default_rng(0).integers(30, 80, 21))
    sample = train_sample(examples, shift_ms=10).minutes
    one, other = (each["train"] for each in divide({"train": examples}, 2, whole_speakers=False))
    assert {each.speaker for each in one} == {each.speaker for each in other}
    minutes = [sum(sample.get(each.id, 0) for each in own) for own in (one, other)]
    assert abs(minutes[0] - minutes[1]) <= max(sample.values())


@given(st.lists(st.integers(1, 100), min_size=1, max_size=4))
def test_a_few_speakers_are_split_in_the_best_way(frames):
    splits = itertools.product((False, True), repeat=len(frames))
    best = min(max(n := sum(itertools.compress(frames, own)), sum(frames) - n) for own in splits)
    shards = divide({"dev": speaking(frames)}, 2, whole_speakers=True)
    assert max(count_frames(each["dev"]) for each in shards) == best


def test_the_worker_with_more_of_dev_has_less_of_test():
    sets = {"train": [], "dev": speaking([5, 5, 5]), "test": speaking([5, 5, 5])}
    assert [len(each["dev"] + each["test"]) for each in divide(sets, 2, True)] == [3, 3]


def resident_bytes(folder):
    maps = re.split(r"(?m)^(?=[0-9a-f]+-)", Path("/proc/self/smaps").read_text())
    return sum(1024 * int(re.search(r"Rss: +(\d+)", m)[1]) for m in maps if str(folder) in m)


@pytest.mark.skipif(not Path("/proc/self/smaps").exists(), reason="needs Linux")
def test_a_shard_keeps_little_of_its_features_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(shard_module, "RESIDENT_BYTES", 2**20)
    examples = []
    for part in range(12):  # of 1 MiB each
        rows = [Row(str(row), np.full((2**12, 16), part), 0, None) for row in range(4)]
        write_part(path := str(tmp_path / f"{part}.arrow"), rows, 16)
        examples += [Example(key, "", (), entry) for key, entry in read_entries(path).items()]
    shard = Shard({"train": examples})
    early = shard.features(examples[4])
    for index, example in enumerate(examples * 2):
        assert (shard.features(example) == index // 4 % 12).all()
    assert 0 < resident_bytes(tmp_path) < 4 * 2**20
    assert (early == 1).all()


@given(st.lists(st.sampled_from(Change)))
def test_replaying_a_journal_gives_the_state_that_all_changes_gave(changes):
    def state(steps):
        features, supervision = None, ()
        for step in steps:
            if changes[step] is Change.FEATURES:
                features = step
            else:
                kept = supervision if changes[step] is Change.AMENDMENT else ()
                supervision = (*kept, (step, features))
        return features, supervision

    journal = Journal()
    for step, change in enumerate(changes):
        journal.add(change, step)
    assert state(journal) == state(range(len(changes)))
    assert len(list(journal)) <= 3 + 2 * changes.count(Change.AMENDMENT)
