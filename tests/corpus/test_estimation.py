import math
from collections import Counter, defaultdict
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.common.errors import UserError
from dist_train.corpus.estimation import GAP, estimate_bigram, estimate_trigram, estimate_unigram
from dist_train.corpus.language_model import END, START
from dist_train.corpus.lexicon import make_lexicon
from dist_train.corpus.vocabulary import read_sentences
from tests.lm_tables import log_probability, tables


def test_the_unigram_gives_unseen_words_a_share():
    model = estimate_unigram([["A", "A"], ["A"]], ["A", "B"])
    probabilities = {word: math.exp(value) for (word,), value in tables(model)[0].items()}
    assert probabilities == pytest.approx({"A": 4 / 8, "B": 1 / 8, "</s>": 3 / 8})


def probability(model, history, word):
    return math.exp(log_probability(tables(model), [history], word))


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


def plain_kneser_ney(sentences, vocabulary):
    """P(word | history), and the discounts of each order."""
    padded = [(START, *words, END) for words in sentences]
    seen = Counter(s[i : i + n] for s in padded for n in (1, 2, 3) for i in range(len(s) - n + 1))
    counts = {
        ngram: count if len(ngram) == 3 or ngram[0] == START else sum(g[1:] == ngram for g in seen)
        for ngram, count in seen.items()
        if GAP not in ngram and ngram != (START,)
    }
    discounts = defaultdict(lambda: [0, 0.5, 1, 1.5])
    for order in (1, 2, 3):
        n = Counter(count for ngram, count in counts.items() if len(ngram) == order)
        if all(n[c] for c in (1, 2, 3, 4)):
            y = n[1] / (n[1] + 2 * n[2])
            own = [1 - 2 * y * n[2] / n[1], 2 - 3 * y * n[3] / n[2], 3 - 4 * y * n[4] / n[3]]
            if min(own) > 0:
                discounts[order] = [0, *own]

    def predicted(history, word):
        lower = predicted(history[1:], word) if history else 1 / (len(vocabulary) + 1)
        after = Counter({ngram[-1]: c for ngram, c in counts.items() if ngram[:-1] == history})
        if not after:
            return lower
        taken = Counter({w: discounts[len(history) + 1][min(c, 3)] for w, c in after.items()})
        return (after[word] - taken[word] + taken.total() * lower) / after.total()

    return predicted, dict(discounts)


def assert_is_kneser_ney(sentences, vocabulary, histories):
    model = tables(estimate_trigram(iter(sentences), iter(vocabulary)))
    expected, words = plain_kneser_ney(sentences, vocabulary)[0], [*vocabulary, END]
    for history in histories:
        found = [math.exp(log_probability(model, history, word)) for word in words]
        assert found == pytest.approx([expected(history, word) for word in words])
        assert sum(found) == pytest.approx(1)
        assert min(found) > 0


@given(st.lists(st.lists(st.sampled_from(["A", "B", GAP]), max_size=6), max_size=6))
def test_the_trigram_of_a_tiny_text(sentences):
    assert_is_kneser_ney(sentences, "ABC", [(), (START,), *product([START, *"ABC"], "ABC")])


def test_the_trigram_with_estimated_discounts():
    words, odds = [f"W{n}" for n in range(60)], 1 / np.arange(1, 61) ** 1.5
    text = np.random.default_rng(0).choice(words, (100, 6), p=odds / odds.sum()).tolist()
    assert {2, 3} <= plain_kneser_ney(text, words)[1].keys()
    assert_is_kneser_ney(text, words, [(START,), *product([START, "W0", "W9"], ["W0", "W5"])])


LEXICON = make_lexicon({word: [("a",)] for word in ("GO", "DON'T", "NOW", "us", "US")}, "sil", [])


@pytest.mark.parametrize("estimate", [estimate_bigram, estimate_trigram])
def test_an_unknown_word_joins_nothing(tmp_path, caplog, estimate):
    (tmp_path / "text").write_text('<s> "Go, xyzzy now!" </s>\n\n...\nDon\'t\n')
    sentences = read_sentences(tmp_path / "text", LEXICON)
    assert sentences == [("GO", GAP, "NOW"), ("DON'T",)]
    assert "xyzzy (1×)" in caplog.text
    model = estimate(sentences, LEXICON.words)
    assert model.vocabulary == set(LEXICON.words)
    pairs = {ngram for ngram in tables(model)[0] if len(ngram) == 2}
    assert pairs == {(START, "GO"), ("NOW", END), (START, "DON'T"), ("DON'T", END)}


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "shares no word"), ("xyzzy", "shares no word"), ("go\nUs", "text:2: the case of 'Us'")],
)
def test_a_useless_text_is_refused(tmp_path, text, message):
    (tmp_path / "text").write_text(text)
    with pytest.raises(UserError, match=message):
        read_sentences(tmp_path / "text", LEXICON)
