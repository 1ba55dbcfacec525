import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.common.errors import UserError
from dist_train.corpus.arpa import format_arpa, read_arpa
from dist_train.corpus.estimation import estimate_bigram, estimate_unigram
from dist_train.corpus.language_model import END, START
from dist_train.corpus.lexicon import make_lexicon
from dist_train.graphs.building import build_graph
from dist_train.models.topology import monophones
from tests.lm_tables import tables

ARPA = r"""Prose that mentions \data\ and
\1-grams:
\data\
ngram 1=3
ngram 2=1

\1-grams:
-99 <s> -0.5
-0.25 </s>
-1 123 -2

\2-grams:
-0.125 <s> 123
\end\
"""


def read(tmp_path, text):
    (tmp_path / "lm").write_text(text)
    return read_arpa(tmp_path / "lm")


def test_reads_past_prose_and_missing_back_off_weights(tmp_path):
    model, ln10 = read(tmp_path, ARPA), math.log(10)
    assert tables(model)[0]["<s>", "123"] == pytest.approx(-0.125 * ln10)
    assert tables(model)[1] == pytest.approx({("<s>",): -0.5 * ln10, ("123",): -2 * ln10})
    assert model.vocabulary == {"123"}
    assert tables(read(tmp_path, format_arpa(model))) == tables(model)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.25 </s>", "x </s>", "lm:9: expected a log probability"),
        ("-0.25 </s>", "nan </s>", "lm:9: the log probability must be"),
        ("-0.125 <s> 123\n\\end\\", "", "declares 1 2-grams, has 0"),
        ("</s>", "B", "no unigram for </s>"),
        ("\n\\data\\", "", "not an ARPA model"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, ARPA.replace(old, new))


def test_a_pruned_prefix_comes_back_at_its_backed_off_probability(tmp_path):
    text = ARPA.replace("2=1", "2=1\nngram 3=1").replace(
        "\\end", "\\3-grams:\n-1 123 123 </s>\n\\end"
    )
    assert tables(read(tmp_path, text))[0]["123", "123"] == pytest.approx(-3 * math.log(10))


def test_the_unigram_gives_unseen_words_a_share():
    model = estimate_unigram([["A", "A"], ["A"]], ["A", "B"])
    probabilities = {word: math.exp(value) for (word,), value in tables(model)[0].items()}
    assert probabilities == pytest.approx({"A": 4 / 8, "B": 1 / 8, "</s>": 3 / 8})


def probability(model, history, word):
    backed_off = tables(model)[1].get((history,), 0.0) + tables(model)[0][(word,)]
    return math.exp(tables(model)[0].get((history, word), backed_off))


def test_the_bigram_on_paper():
    # The unigram is A 4/8, B 1/8, </s> 3/8. A is followed by A once and by </s> twice.
    model = estimate_bigram(iter([["A", "A"], ["A"]]), iter(["A", "B"]))
    expected = {
        START: [(2 + 4 / 8) / 3, (1 / 8) / 3, (3 / 8) / 3],
        "A": [(1 + 2 * 4 / 8) / 5, (2 * 1 / 8) / 5, (2 + 2 * 3 / 8) / 5],
        "B": [4 / 8, 1 / 8, 3 / 8],
    }
    for history, row in expected.items():
        assert [probability(model, history, w) for w in ("A", "B", END)] == pytest.approx(row)


@given(st.lists(st.lists(st.sampled_from("ABC"), max_size=6), max_size=6))
def test_each_history_of_the_bigram_sums_to_one(sentences):
    model = estimate_bigram(sentences, "ABCD")
    for history in (START, *"ABCD"):
        assert sum(probability(model, history, word) for word in (*"ABCD", END)) == pytest.approx(1)


def test_the_bigram_survives_arpa_and_makes_a_graph(tmp_path):
    lexicon = make_lexicon({"A": [("a",)], "B": [("b",)], "C": [("a", "b")]}, "sil", [])
    model = estimate_bigram([["A", "B"], ["A"], []], lexicon.words)
    again = read(tmp_path, format_arpa(model))
    assert tables(again)[0] == pytest.approx(tables(model)[0])
    assert tables(again)[1] == pytest.approx(tables(model)[1])
    assert (START,) in tables(again)[1]
    graph = build_graph(again, lexicon, monophones([1, 1, 1], silence=2), 0.5)
    assert set(graph.word[graph.word >= 0]) == {0, 1, 2}
