import jiwer
from hypothesis import given
from hypothesis import strategies as st

from dist_train.scoring.word_errors import WordErrors, total_errors

sentences = st.lists(st.sampled_from("ABCD"), max_size=8)


def test_counts_on_paper():
    references = {"1": "ABCDE", "2": "AB", "3": "", "4": "C"}
    hypotheses = {"4": "C", "3": "A", "2": "", "1": "AXCDEF"}
    errors = total_errors(references, hypotheses)
    assert errors == WordErrors(8, 1, 2, 2, utterances=4, wrong_utterances=3)
    assert errors.wer == 62.5


@given(st.lists(st.tuples(sentences.filter(len), sentences), min_size=1, max_size=4))
def test_agrees_with_jiwer(pairs):
    references, hypotheses = zip(*pairs, strict=True)
    ours = total_errors(dict(enumerate(references)), dict(enumerate(hypotheses)))
    peer = jiwer.process_words(list(map(" ".join, references)), list(map(" ".join, hypotheses)))
    # Equally short alignments may trade two substitutions for a deletion and an insertion.
    assert ours.errors == peer.substitutions + peer.deletions + peer.insertions
    assert ours.deletions - ours.insertions == peer.deletions - peer.insertions
    assert ours.words == peer.hits + peer.substitutions + peer.deletions
