import math

import numpy as np
import pytest

from dist_train.corpus.language_model import from_tables
from dist_train.corpus.lexicon import make_lexicon
from tests.exact.building import build_graph
from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.restrict import restrict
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


def probability(model, words, phones, silence=0.0):
    """The weight of saying `words` as exactly `phones`, one frame each."""
    graph = build_graph(model, LEXICON, monophones([1, 1, 1], silence=2), silence)
    spelled, _ = restrict(graph, np.array([LEXICON.word_ids[w] for w in words.split()], np.int64))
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
