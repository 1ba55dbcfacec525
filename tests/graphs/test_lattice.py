import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.graphs.forward_backward import forward_backward
from dist_train.graphs.graph import NONE, NoPathError
from dist_train.graphs.lattice import restrict_lattice
from dist_train.graphs.restrict import restrict
from dist_train.models.scores import Scores
from dist_train.models.topology import monophones
from tests.builders import UNPRUNED, graph_of, random_case, seeds, tiny_system
from tests.exact.lattice_search import make_lattice, search_spans
from tests.oracles import assert_sums_paths, every_path, lattice_sum


def search(graph, scores, **settings):
    return search_spans(graph, scores, UNPRUNED.model_copy(update=settings))


def rows(spans):
    return set(zip(*spans, strict=True))


def other_scores(scores, spread=2.0):
    random = np.random.default_rng(1)
    return Scores(spread * random.normal(size=scores.frames.shape), random.normal(size=5))


@given(seeds, st.sampled_from([2.0, 2000.0]))
def test_an_unpruned_lattice_rescores_to_the_sum_over_all_paths(seed, spread):
    graph, scores = random_case(seed)
    lattice, new = make_lattice(graph, search(graph, scores)), other_scores(scores, spread)
    assert_sums_paths(lattice_sum(lattice, new), every_path(graph, new), new)


@given(seeds, st.floats(0, 8))
def test_a_beam_keeps_just_the_spans_of_the_paths_within_it(seed, beam):
    graph, scores = random_case(seed)
    paths = every_path(graph, scores)
    threshold = max(path.score for path in paths) - beam - 1e-7
    expected = {span for path in paths if path.score > threshold for span in path.spans}
    assert rows(search(graph, scores, beam=beam)) == expected


@given(seeds)
def test_a_union_of_pruned_lattices_counts_each_of_its_paths_once(seed):
    graph, scores = random_case(seed)
    new = other_scores(scores)
    found = [
        search(graph, each, search_beam=4.0, beam=3.0, boundary_beam=0.0)
        for each in (scores, new, scores)
    ]
    kept = rows(found[0]) | rows(found[1])
    paths = [path for path in every_path(graph, new) if kept.issuperset(path.spans)]
    assert {span for path in paths for span in path.spans} == kept
    assert_sums_paths(lattice_sum(make_lattice(graph, *found), new), paths, new)


@given(seeds)
def test_restricting_keeps_just_the_paths_with_the_words(seed):
    graph, scores = random_case(seed)
    everything = every_path(graph, scores)
    words = everything[seed % len(everything)].words
    paths, wanted = [path for path in everything if path.words == words], np.array(words, np.int64)

    spelled, origin = restrict(graph, wanted)
    assert_sums_paths(forward_backward(spelled, scores), paths, scores)
    np.testing.assert_array_equal(spelled.weight, graph.weight[origin])
    lattice = restrict_lattice(make_lattice(graph, search(graph, scores)), wanted)
    assert_sums_paths(lattice_sum(lattice, scores), paths, scores)


def test_words_that_the_graph_lacks_have_no_path():
    with pytest.raises(NoPathError):
        restrict(tiny_system()[0].whole(), np.array([0, 7]))


def test_a_long_phone_is_rescored_without_underflow():
    graph = graph_of([(0, 1, 0, NONE, 0.0)], monophones([3, 1], 0))
    frames = np.random.default_rng(0).normal(size=(3000, 4)) + np.array([0, 0, 0, 5])
    scores = Scores(frames, np.zeros(4))
    result = lattice_sum(make_lattice(graph, search(graph, scores)), scores)
    exact = forward_backward(graph, scores)
    assert result.log_total == pytest.approx(exact.log_total, rel=1e-10)
    np.testing.assert_allclose(result.posteriors.frames, exact.posteriors.frames, atol=1e-8)
