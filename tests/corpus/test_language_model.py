import math

import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.language_model import estimate_unigram, format_arpa, read_arpa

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
    assert model.log_probabilities["<s>", "123"] == pytest.approx(-0.125 * ln10)
    assert model.backoffs == pytest.approx({("<s>",): -0.5 * ln10, ("123",): -2 * ln10})
    assert model.vocabulary == {"123"}
    assert read(tmp_path, format_arpa(model)) == model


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
    assert read(tmp_path, text).log_probabilities["123", "123"] == pytest.approx(-3 * math.log(10))


def test_the_unigram_gives_unseen_words_a_share():
    model = estimate_unigram([["A", "A"], ["A"]], ["A", "B"])
    probabilities = {word: math.exp(value) for (word,), value in model.log_probabilities.items()}
    assert probabilities == pytest.approx({"A": 4 / 8, "B": 1 / 8, "</s>": 3 / 8})
