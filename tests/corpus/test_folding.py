import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.folding import folded, read_folding
from dist_train.corpus.reading import read_corpus
from dist_train.corpus.settings import CorpusSettings


def written(tmp_path, text):
    (tmp_path / "map").write_text(text)
    return tmp_path / "map"


def test_reads_pairs_deletions_and_comments(tmp_path):
    text = "#two words\n;; more\nao\taa #merged\n\nh# sil\nq  # deleted\nao aa"
    assert read_folding(written(tmp_path, text)) == {"ao": "aa", "h#": "sil", "q": None}


def test_three_columns_are_read_by_the_last_two(tmp_path):
    text = "ax ax ah\nax-h ax ah\nbcl vcl sil\nq\n"
    assert read_folding(written(tmp_path, text)) == {"ax": "ah", "vcl": "sil", "q": None}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b\na c", "map:2: 'a' is folded differently at .*map:1"),
        ("a b\na", "map:2: 'a' is folded differently"),
        ("a b\nc d e\nf g h i", "(?s)map:2: expected FROM TO.*map:3: expected FROM TO"),
        ("a a b\nc d\ne e f", "map:2: expected three phones"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        read_folding(written(tmp_path, text))


def test_labels_are_mapped_once_deleted_or_kept():
    assert folded("abqz", {"a": "b", "b": "c", "q": None}) == ["b", "c", "z"]


def test_a_corpus_has_the_folding_that_the_job_names(synthetic, tmp_path):
    assert read_corpus(CorpusSettings(path=synthetic)).folding == {}
    settings = CorpusSettings(path=synthetic, folding=written(tmp_path, "AO AA\nZH SH"))
    assert read_corpus(settings).folding == {"AO": "AA", "ZH": "SH"}


@pytest.mark.parametrize(
    ("text", "message"),
    [("ao aa", "map: folds none"), ("", "map: folds none"), ("a b c d", "map:1: expected")],
)
def test_a_useless_folding_is_reported_with_other_faults(synthetic, tmp_path, text, message):
    files = {"folding": written(tmp_path, text), "language_model": tmp_path / "lm"}
    with pytest.raises(UserError, match=f"(?s){message}.*lm: no such file"):
        read_corpus(CorpusSettings(path=synthetic, **files))
