import math
from dataclasses import replace

import pytest
from hypothesis import given

from dist_train.corpus.estimation import estimate_trigram
from dist_train.corpus.language_model import END, START, from_tables
from dist_train.decoding import rescoring
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import Space
from dist_train.graphs.graph import with_word_penalty
from dist_train.graphs.nbest import n_best
from tests.builders import UNPRUNED, exact_graph, seeds
from tests.decoding.systems import LEXICON, random_scores, system, systems
from tests.lm_tables import log_probability, tables

LARGER = estimate_trigram([["C", "A", "C"], ["A", "C", "B"], ["SEE", "A", "A"]], LEXICON.words)
WEIGHTS, NO_WORDS = Weights(1.5, 0.4), []


def rescoring_space(space, model=LARGER):
    return Space(replace(space.grammar, rescoring_model=model), space.topology)


def sentence_weight(words):
    said, both = [START, *(LEXICON.words[word] for word in words), END], tables(LARGER)
    return sum(log_probability(both, said[:i][-2:], said[i]) for i in range(1, len(said)))


@given(systems, seeds)
def test_each_sentence_gets_its_best_path_and_the_larger_models_probability(both, seed):
    space, scores = both[0], random_scores(both[0], seed, 6)
    free = exact_graph(Space(space.grammar.loop(LEXICON.words), space.topology))
    everything = n_best(
        with_word_penalty(free, WEIGHTS.word_penalty), scores.scaled(1 / WEIGHTS.lm_weight), 300
    )
    expected = {tuple(each.words): each.score + sentence_weight(each.words) for each in everything}
    lattice = rescoring_space(space).lattice(scores, UNPRUNED, WEIGHTS)
    found = {tuple(words): score for words, score in lattice.n_best(WEIGHTS, 300, NO_WORDS)}
    assert found == pytest.approx(expected)


def test_a_lattice_with_room_for_one_history_at_a_node_keeps_whole_paths(monkeypatch):
    space, scores = rescoring_space(system()[0]), random_scores(system()[0], 0, 40)
    roomy = space.lattice(scores, UNPRUNED, WEIGHTS)
    monkeypatch.setattr(rescoring, "MOST_ARCS", 1)
    tight = space.lattice(scores, UNPRUNED, WEIGHTS)
    assert len(tight.acoustic) < len(roomy.acoustic)
    best = roomy.best_path(WEIGHTS).score
    assert best - 5 < tight.best_path(WEIGHTS).score <= best
    assert len(tight.phones(tight.best_path(WEIGHTS), scores).states) == 40


def test_words_that_the_larger_model_lacks_are_unlikely_but_possible():
    only_a = from_tables({("A",): math.log(0.5), (END,): math.log(0.5)}, {})
    space, scores = rescoring_space(system()[0], only_a), random_scores(system()[0], 0, 6)
    found = space.lattice(scores, UNPRUNED, WEIGHTS).n_best(WEIGHTS, 50, NO_WORDS)
    assert set(found[0][0]) <= {LEXICON.word_ids["A"]}
    assert any(LEXICON.word_ids["C"] in words for words, _ in found)
