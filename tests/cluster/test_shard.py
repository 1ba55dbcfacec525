from hypothesis import given
from hypothesis import strategies as st

from dist_train.cluster.journal import Journal
from dist_train.cluster.pool import Change
from dist_train.cluster.shard import Example, divide
from dist_train.corpus.store import Entry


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


def test_in_a_large_corpus_each_part_goes_to_one_worker():
    examples = [Example(str(i), "", (), Entry(str(i // 3), i % 3, 9, 0, None)) for i in range(99)]
    shards = divide({"train": examples}, 2, whole_speakers=False)
    one, other = ({each.entry.part for each in shard["train"]} for shard in shards)
    assert (len(one), len(other), one & other) == (17, 16, set())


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
