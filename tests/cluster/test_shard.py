from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from dist_train.cluster.shard import Example, divide
from dist_train.corpus.store import Entry


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=30), st.integers(1, 8))
def test_each_utterance_is_in_one_shard_and_frames_are_balanced(lengths, count):
    examples = [
        Example(str(i), "speaker", (), Entry(Path(), i, n, 16000, None))
        for i, n in enumerate(lengths)
    ]
    shards = [shard["train"] for shard in divide({"train": examples}, count, whole_speakers=False)]
    assert sorted(each for shard in shards for each in shard) == sorted(examples)
    loads = [sum(each.entry.frames for each in shard) for shard in shards]
    assert len(loads) == count
    assert max(loads) - min(loads) <= max(lengths)
