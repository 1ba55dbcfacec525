import math
import pickle

import numba
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.common import storage
from dist_train.corpus.language_model import END, START, LanguageModel, advance, child, from_tables
from tests.lm_tables import log_probability, spelled_nodes, tables

ngrams = st.lists(st.sampled_from([START, *"ABC"]), min_size=1, max_size=4).map(tuple)
table = st.dictionaries(ngrams, st.floats(-5, -0.1), max_size=20)
UNIGRAMS = {(word,): -1.0 for word in (*"ABC", END)}


@given(table, table)
def test_the_trie_is_sorted_and_linked(values, backoffs):
    model = from_tables(values, backoffs)
    spelled = spelled_nodes(model)
    assert spelled == sorted(set(spelled), key=lambda ngram: (len(ngram), ngram))
    assert values.items() <= tables(model)[0].items()
    for node, ngram in list(enumerate(spelled))[1:]:
        ends = (ngram[cut:] for cut in range(1, 5) if ngram[cut:] in spelled)
        assert spelled[model.ngrams.suffix[node]] == next(ends)
        assert child(model.ngrams, spelled.index(ngram[:-1]), model.word_ids[ngram[-1]]) == node


@given(table, table, st.lists(st.sampled_from("ABC"), max_size=6))
def test_advancing_backs_off_exactly(values, backoffs, sentence):
    model, said = from_tables(UNIGRAMS | values, backoffs), [START, *sentence, END]
    history, total = model.start
    for word in said[1:]:
        history, weight = advance(model.ngrams, history, model.word_ids[word])
        total += weight
    given_tables = tables(model)[0], backoffs
    expected = sum(log_probability(given_tables, said[:n], said[n]) for n in range(1, len(said)))
    assert total == pytest.approx(expected)


@pytest.mark.parametrize("step", [advance, numba.njit(lambda *given: advance(*given))])
def test_words_without_unigrams(step):
    model = from_tables({("A",): -1.0, (END,): -2.0, (START, "A"): -0.5}, {("A",): -0.25})
    assert (model.size, model.order, model.vocabulary) == (3, 2, {"A"})
    assert step(model.ngrams, model.start[0], model.word_ids["A"]) == (0, -0.75)
    for word in (-1, model.word_ids[START]):
        assert step(model.ngrams, model.start[0], word) == (0, -math.inf)
    assert from_tables(UNIGRAMS, {}).start == (0, 0.0)


def test_uniformity_is_judged_by_the_words_alone():
    assert from_tables(UNIGRAMS | {(END,): -3.0}, {}).is_uniform
    assert not from_tables(UNIGRAMS | {("A", "B"): -3.0}, {}).is_uniform


def test_a_model_is_stored_and_sent_without_its_caches(tmp_path):
    model = from_tables(UNIGRAMS | {(START, "é"): -0.5}, {("A",): -0.25})
    storage.write_arrays(tmp_path / "lm", 1, {}, model.to_arrays())
    stored = LanguageModel.from_arrays(storage.read_arrays(tmp_path / "lm", 1)[1])
    assert (stored.digest, tables(stored)) == (model.digest, tables(model))
    sent = pickle.loads(pickle.dumps(model))
    assert "digest" not in vars(sent)
    assert sent.digest == model.digest != model.respelled(str.lower).digest
