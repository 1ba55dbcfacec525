import pytest

from dist_train.common.errors import UserError
from tests.builders import small_job


def test_a_role_takes_a_name_or_a_list():
    corpus = small_job("corpus", 'corpus.train=["a", "b"]', "corpus.dev=c").corpus
    assert (corpus.train, corpus.dev) == (("a", "b"), "c")


@pytest.mark.parametrize("names", ["[]", "[1]", "100", '["a", "a"]'])
def test_what_names_no_sets_is_refused(names):
    with pytest.raises(
        UserError, match=r"corpus\.train: (should be a set's name|names a set twice)"
    ):
        small_job("corpus", f"corpus.train={names}")


def test_speeds_and_folds_are_read():
    corpus = small_job("corpus", "corpus.speeds=[0.5, 2]", "corpus.folds=2").corpus
    assert (corpus.speeds, corpus.folds) == ((0.5, 2.0), 2)


@pytest.mark.parametrize(
    "setting",
    ["speeds=[0.4]", "speeds=[1, 2.1]", "speeds=[nan]", "speeds=[true]", "folds=1", "folds=-2"],
)
def test_speeds_and_folds_out_of_range_are_refused(setting):
    with pytest.raises(UserError, match=rf"corpus\.{setting.partition('=')[0]}: should be"):
        small_job("corpus", f"corpus.{setting}")


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("a", "needs one group"),
        ("(a)(b)", "needs one group"),
        ("(a", "is not a regular expression"),
    ],
)
def test_a_speaker_pattern_has_one_group(pattern, cause):
    with pytest.raises(UserError, match=rf"corpus\.speaker_pattern: {cause}"):
        small_job("corpus", f"corpus.speaker_pattern={pattern}")
