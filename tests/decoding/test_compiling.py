import math
from dataclasses import replace

import numpy as np
import pytest

from dist_train.corpus.language_model import from_tables
from dist_train.corpus.lexicon import make_lexicon
from dist_train.decoding import grammar
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.space import Space
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import NoPathError
from dist_train.models.scores import Scores
from dist_train.models.topology import monophones

LEXICON = make_lexicon(
    {"A": [("a",)], "AB": [("a", "b"), ("a", "a", "b")], "B": [("b",)], "C": [("b", "a")]}, "s", []
)


def language_model(probabilities, backoffs):
    return from_tables(
        *(
            {tuple(k.split()): math.log(p) for k, p in each.items()}
            for each in (probabilities, backoffs)
        )
    )


def probability(model, words, phones, silence=0.0, lexicon=LEXICON):
    """The weight of saying `words` as exactly `phones`, one frame each."""
    space = Space(Grammar(lexicon, model, silence), monophones([1, 1, 1], silence=2))
    spelled = space.numerator(np.array([LEXICON.word_ids[w] for w in words.split()], np.int64))
    frames = np.full((len(phones), 3), -np.inf)
    frames[np.arange(len(phones)), [LEXICON.phone_ids[phone] for phone in phones]] = 0
    return math.exp(forward_backward(spelled, Scores(frames, np.zeros(3))).log_total)


def test_unigram_weights_survive_the_prefix_tree():
    model = language_model({"A": 0.1, "AB": 0.4, "B": 0.2, "</s>": 0.3, "UNSAID": 0.01}, {})
    assert probability(model, "A B", "ab") == pytest.approx(0.1 * 0.2 * 0.3)
    assert probability(model, "AB", "ab") == pytest.approx(0.4 / 2 * 0.3)  # one of two variants


def test_silence_is_optional_around_every_word():
    model = language_model({"A": 0.5, "</s>": 0.5}, {})
    assert probability(model, "A", "a", silence=0.2) == pytest.approx(0.25 * 0.8**2)
    assert probability(model, "A", "sas", silence=0.2) == pytest.approx(0.25 * (0.2 * 0.8) ** 2)


def test_n_grams_and_backing_off():
    model = language_model(
        {"A": 0.4, "B": 0.2, "C": 0.1, "</s>": 0.3, "<s> A": 0.7, "A B": 0.6, "<s> A B": 0.9},
        {"<s>": 0.5, "A": 0.25, "B": 0.8, "<s> A": 0.1, "A B": 0.7},
    )
    assert probability(model, "B", "b") == pytest.approx(0.5 * 0.2 * 0.8 * 0.3)
    # Each listed n-gram can also be reached by backing off.
    b_after_a, ending = 0.6 * 0.7 + 0.25 * 0.2, 0.8 * 0.3
    expected = (0.7 * (0.9 * 0.7 + 0.1 * b_after_a) + 0.5 * 0.4 * b_after_a) * ending
    assert probability(model, "A B", "ab") == pytest.approx(expected)


def test_a_pronunciation_weighs_its_probability():
    model = language_model({"AB": 0.5, "</s>": 0.5}, {})
    weighted = replace(LEXICON, probabilities={"AB": [0.1, 0.9]})  # aab, then ab
    assert probability(model, "AB", "ab", lexicon=weighted) == pytest.approx(0.25 * 0.9)


def test_a_word_that_the_model_lacks_has_no_path():
    with pytest.raises(NoPathError, match="these words"):
        probability(language_model({"A": 0.5, "</s>": 0.5}, {}), "A B", "ab")


def test_a_large_network_is_compiled_once_and_again_if_it_is_damaged(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(grammar, "WORTH_STORING", 0)
    compiled, compile_network = [], grammar.compile_network
    monkeypatch.setattr(
        grammar, "compile_network", lambda *own: compiled.append(1) or compile_network(*own)
    )
    one, other = (language_model({"A": p, "</s>": 1 - p}, {}) for p in (0.5, 0.2))
    found = [probability(model, "A", "a") for model in (one, one, other)]
    assert (found, len(compiled)) == (pytest.approx([0.25, 0.25, 0.16]), 2)
    for path in tmp_path.rglob("arcs.npy"):
        path.write_bytes(b"damaged")
    assert (probability(one, "A", "a"), len(compiled)) == (pytest.approx(0.25), 3)
