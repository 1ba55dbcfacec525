import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.graphs.dense import best_words
from dist_train.graphs.graph import NONE
from dist_train.graphs.nbest import n_best
from dist_train.graphs.viterbi import best_path, best_path_posteriors
from dist_train.models.scores import Scores
from tests.builders import random_case, seeds, tiny_system, tiny_utterances
from tests.oracles import every_path


@given(seeds)
def test_the_dense_search_agrees_with_enumeration(seed):
    graph, scores = random_case(seed)
    offsets = Scores(*np.random.default_rng(seed).normal(size=(2, len(scores.visits))))
    moved = Scores(scores.frames + offsets.frames, scores.visits + offsets.visits)
    paths, words = every_path(graph, moved), tuple(best_words(graph, scores, offsets))
    assert max(p.score for p in paths if p.words == words) == pytest.approx(max(paths).score)
    assert not len(best_words(graph, Scores(scores.frames - np.inf, scores.visits)))


def as_enumerated(alignment, paths):
    """The enumerated paths with the same arcs, times and states."""
    spans = tuple(zip(*alignment.spans, strict=True))
    return [p for p in paths if p.spans == spans and p.states == tuple(alignment.states)]


@given(seeds)
def test_viterbi_agrees_with_enumeration(seed):
    graph, scores = random_case(seed)
    paths, found = every_path(graph, scores), best_path(graph, scores)
    same = as_enumerated(found, paths)[0]
    assert found.score == pytest.approx(max(path.score for path in paths))
    assert found.score == pytest.approx(same.score)
    assert tuple(word for word in graph.word[found.spans.arc] if word != NONE) == same.words

    posteriors = best_path_posteriors(graph, scores).posteriors
    np.testing.assert_array_equal(posteriors.frames, np.eye(5)[list(same.states)])
    np.testing.assert_array_equal(posteriors.visits, np.bincount(same.visited, minlength=5))


@given(seeds, st.floats(0.1, 5))
def test_a_beam_gives_a_real_path_with_its_true_score(seed, beam):
    graph, scores = random_case(seed)
    found = best_path(graph, scores, beam)
    assert as_enumerated(found, every_path(graph, scores))[0].score == pytest.approx(found.score)


def assert_n_best(graph, scores, count):
    by_words = {}
    for path in every_path(graph, scores):
        by_words[path.words] = max(path.score, by_words.get(path.words, -np.inf))
    found = n_best(graph, scores, count)
    expected = sorted(by_words.values(), reverse=True)[:count]
    assert [each.score for each in found] == pytest.approx(expected)
    assert [by_words[tuple(each.words)] for each in found] == pytest.approx(expected)
    assert len({tuple(each.words) for each in found}) == len(found)


@given(seeds, st.sampled_from([1, 2, 5, 1000]), st.sampled_from([2.0, 50.0]))
def test_n_best_agrees_with_enumeration(seed, count, spread):
    assert_n_best(*random_case(seed, spread), count)


def test_n_best_of_a_word_loop_merges_variants_and_silences():
    space, model = tiny_system()
    features, _ = tiny_utterances(frames=6)[0]
    assert_n_best(space.whole(), model.scorer().score(features).scores, 25)


@given(seeds)
def test_n_best_under_a_beam_starts_with_the_best_path(seed):
    graph, scores = random_case(seed)
    assert n_best(graph, scores, 3, 2.0)[0].score == pytest.approx(
        best_path(graph, scores, 2.0).score
    )
