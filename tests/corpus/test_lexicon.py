import math
import pickle
from dataclasses import replace

import pytest

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.lexicon import make_lexicon, phone_lexicon, read_weighted_pronunciations
from dist_train.decoding.garbage import with_garbage_word
from tests.layouts import read


@pytest.mark.parametrize(
    ("ways", "expected"),
    [([("b",)], True), ([("a",)], False), ([("b", "b")], False), ([("b",), ("a",)], False)],
)
def test_a_lexicon_spells_phones_if_each_word_is_its_own_phone(ways, expected):
    words = {"a": [("a",)], "b": ways, "<unk>": [("spn",)]}
    assert make_lexicon(words, "sil", ["<unk>"]).spells_phones is expected


def test_the_phone_lexicon_keeps_the_phones_and_makes_fillers_of_noises():
    words = {"AB": [("a", "b"), ("c", "sil")], "[um]": [("a", "hum")]}
    lexicon = make_lexicon(words, "sil", ["[um]"])
    phones = phone_lexicon(lexicon)
    assert phones.pronunciations == {phone: [(phone,)] for phone in ("a", "b", "c", "hum")}
    assert (phones.phones, phones.silence, phones.fillers) == (lexicon.phones, "sil", ["hum"])
    assert phones.spells_phones


def test_a_lexicon_that_was_sent_is_the_same_and_knows_its_words_unparsed():
    words = {"NEW YORK": [("n", "j"), ("n", "u")], "É": [("e",)], "<unk>": [("spn",)]}
    lexicon = make_lexicon(words, "sil", ["<unk>"], {("NEW YORK", ("n", "j")): 0.5})
    sent = pickle.loads(pickle.dumps(lexicon))
    assert (sent.words, sent.digest) == (sorted(words), lexicon.digest)
    assert "pronunciations" not in vars(sent)
    assert sent == lexicon
    changes = {"fillers": []}, {"probabilities": {}}, {"pronunciations": words | {"É": [("u",)]}}
    assert lexicon.digest not in [replace(sent, **change).digest for change in changes]


def lexicon_of(tmp_path, text):
    (tmp_path / "lexicon").write_text(text)
    pronunciations, weights = read_weighted_pronunciations(
        tmp_path / "lexicon", problems := Problems()
    )
    problems.raise_if_any()
    return make_lexicon(pronunciations, "sil", [], weights)


@pytest.mark.parametrize(
    "text",
    [
        "A 1.0 e i\nA 0.25 a\nB 0.5 b\n",
        "A(2) 2e-1 a\nA 0.8 e i\nB 1 b\nA 0.2 a\n",
        "A\t0.8\t0.1\t1.02\t0.9\te i\nA\t0.2\t0.0\t1\t1\ta\nB\t1\t0\t1\t1\tb\n",
        "A\te i\nA\t0.25\t0.3\t2.5\t0.9\ta\nB\tb\n",
    ],
)
def test_probabilities_follow_their_variants(tmp_path, text):
    lexicon = lexicon_of(tmp_path, text)
    assert lexicon.pronunciations == {"A": [("a",), ("e", "i")], "B": [("b",)]}
    assert lexicon.probabilities == {"A": pytest.approx([0.2, 0.8])}
    assert lexicon.log_probabilities("A") == pytest.approx([math.log(0.2), math.log(0.8)])
    assert with_garbage_word(lexicon).probabilities == lexicon.probabilities


def test_variants_are_equally_likely_unless_told_and_never_impossible(tmp_path):
    lexicon = lexicon_of(tmp_path, "A 1.0 a\nA 1.0 e\nB 0.0 b\nB 1.0 p\n")
    assert lexicon.log_probabilities("A") == [-math.log(2)] * 2
    assert list(lexicon.probabilities) == ["B"]
    assert -20 < lexicon.log_probabilities("B")[0] < -10


@pytest.mark.parametrize("text", ["A 1 2 3 4 5\nB 2\n", "A 1.0 1 2 3 4 5\nB 1.0 2\n"])
def test_phones_may_be_numbers(tmp_path, text):
    assert lexicon_of(tmp_path, text).pronunciations == {"A": [tuple("12345")], "B": [("2",)]}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("B -0.7 b", "lexicon:2: the probability of 'B'"),
        ("B 0.5 0.1 1.0 1.0", "2: 'B' has no phones"),
    ],
)
def test_faulty_numbers_are_named(tmp_path, line, message):
    with pytest.raises(UserError, match=message):
        lexicon_of(tmp_path, f"A 0.5 a\n{line}\n")


def test_a_corpus_keeps_its_probabilities(corpus_copy):
    with (corpus_copy / "etc/synthetic.dic").open("a") as file:
        file.write("NEW 0.75 SIL M\nNEW 0.25 M\n")
    assert read(corpus_copy).lexicon.probabilities == {"NEW": [0.25, 0.75]}
