"""What travels to a worker, with a list in the place of Ray's object store."""

import gc
import pickle
import weakref
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest

from dist_train.cluster import parcels
from dist_train.corpus.estimation import estimate_bigram
from dist_train.corpus.lexicon import make_lexicon
from dist_train.decoding import grammar as grammars
from dist_train.decoding.alignment import Aligner
from dist_train.decoding.grammar import Grammar
from dist_train.decoding.space import Space
from dist_train.training.dataset import Dataset
from tests.builders import tiny_system

MODEL = tiny_system()[1]
STORED, FETCHED = [], []


def english(size=3000):
    lexicon = make_lexicon({f"word{n}": [("a", "b")] for n in range(size)}, "sil", [])
    return Grammar(lexicon, estimate_bigram([lexicon.words], lexicon.words), 0.5)


def fetch(index):
    FETCHED.append(index)
    return pickle.loads(STORED[index])


class Fetcher(int):
    def __call__(self):
        return fetch(self)


def put(content):
    STORED.append(pickle.dumps(content))
    return Fetcher(len(STORED) - 1)


def lose_the_worker():
    parcels._kept.cache_clear()
    parcels._in_memory.clear()


@pytest.fixture
def send():
    """Gives the worker's copy of something, and the bytes of the call that carried it."""
    packer = parcels.Packer(put)

    def send(content):
        sent = pickle.dumps(packer.pack(lambda _: content))
        return pickle.loads(sent)(None), len(sent)

    yield send
    for each in (STORED, FETCHED):
        each.clear()
    lose_the_worker()


def test_a_grammar_travels_once_and_again_to_a_new_worker(send):
    grammar = english()
    (first, size), (second, _) = (
        send(Space(each, MODEL.topology)) for each in (grammar, english())
    )
    assert first.grammar is second.grammar is not grammar
    assert first.grammar.lexicon == grammar.lexicon
    assert first.grammar.language_model.digest == grammar.language_model.digest
    assert size < len(pickle.dumps(grammar)) / 50
    assert sorted(FETCHED) == [0, 1, 2]  # the lexicon, the model and the grammar
    lose_the_worker()
    assert send(grammar)[0].key == grammar.key
    assert (len(STORED), len(FETCHED)) == (3, 6)


def test_grammars_share_what_they_can_and_are_not_mistaken_for_each_other(send):
    plain = english()
    others = (
        replace(plain, silence_probability=0.1),
        replace(plain, rescoring_model=english(9).language_model),
    )
    (first, second, third), _ = send((plain, *others))
    assert first.lexicon is second.lexicon is third.lexicon
    assert first.language_model is second.language_model is third.language_model
    assert [each.silence_probability for each in (first, second)] == [0.5, 0.1]
    assert (first.rescoring_model, len(third.rescoring_model.vocabulary)) == (None, 9)


def test_a_worker_builds_each_network_once(send, monkeypatch):
    monkeypatch.setattr(grammars, "compile_network", compiled := mock.Mock())
    monkeypatch.setattr(
        grammars, "estimate_unigram", made := mock.Mock(wraps=grammars.estimate_unigram)
    )
    grammar = english(9)
    for _stage in range(3):
        Aligner(grammar, MODEL)
        received = send(grammar)[0]
        assert received.network is received.uniform().network is compiled.return_value
    assert (compiled.call_count, made.call_count) == (2, 2)  # the driver makes one of the latter


def test_the_stages_of_a_run_share_their_training_grammar():
    data = Dataset({"train": []}, english(9).lexicon, None, {}, [], Path())
    assert data.training_grammar("unigram", 0.5) is data.training_grammar("unigram", 0.5)
    assert data.training_grammar("unigram", 0.5) is not data.grammar("unigram", 0.5)


def test_a_worker_forgets_what_it_has_not_needed_for_long(send):
    first = weakref.ref(send(grammar := english(9))[0])
    for index in range(parcels.MOST_PIECES):
        send(replace(grammar, silence_probability=index / 100))
    gc.collect()
    assert first() is None
    assert send(grammar)[0].key == grammar.key
