from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.common.word_spans import WordSpans
from dist_train.corpus.language_model import END, START, from_tables
from dist_train.scoring.word_errors import total_errors
from dist_train.tasks.word_detectors.combination import best_hypotheses
from dist_train.tasks.word_detectors.detectors import Hypotheses
from dist_train.tasks.word_detectors.rescoring import (
    RescoringSettings,
    log_probability,
    tune_rescoring,
)
from dist_train.tasks.word_detectors.system import (
    KEEP_ALL,
    Joining,
    Standing,
    WordDetectorSettings,
)
from dist_train.tasks.word_detectors.tuning import TuningSet
from tests.builders import seeds
from tests.graphs.test_combination import random_hypotheses


def standing(spans, weights, silence):
    return Standing.verified(Hypotheses(spans, weights, weights, silence), KEEP_ALL.threshold)


def spelled(words):
    return ["ABC"[word] for word in words]


@given(seeds, st.sampled_from([0, 2]), st.booleans())
def test_utterances_end_to_end_have_the_errors_that_they_have_alone(seed, overlap, averaged):
    standings = [standing(*random_hypotheses([seed, index])) for index in range(4)]
    references, joining = [["A"], [], ["B", "C"], ["C"]], Joining(0.1, 0.5, overlap)
    graphs = (joining.graph(each, averaged) for each in standings)
    alone = [spelled(spans.word[best_hypotheses(graph)]) for graph, spans in graphs]
    tuning = TuningSet(standings, references, spelled)
    expected = total_errors(dict(enumerate(references)), dict(enumerate(alone))).errors
    assert tuning.errors(tuning.standing, joining, averaged) == expected


@pytest.mark.parametrize(
    ("reference", "weights", "verdict"),
    [
        ("A", [0], KEEP_ALL),  # pruning harms
        ("B", [0], (-2, 0)),  # it helps, and the milder threshold is enough
        ("B", [0, 1], (KEEP_ALL.threshold, 1)),  # it only ties with a weight
    ],
)
def test_a_threshold_is_taken_only_if_it_removes_errors(reference, weights, verdict):
    """A leads B on the same frames, and the step doubts A."""
    spans = WordSpans(*np.array([[0, 1], [0, 0], [5, 5]]))
    own = standing(spans, np.array([0, -1.0]), np.full(5, -9.0))
    settings = WordDetectorSettings(word_penalties=[0], gap_costs=[9], overlaps=[0])
    system = SimpleNamespace(settings=settings, joining=Joining(0, 9, 0))
    apply = partial(own.after, np.array([-5.0, 5.0]))
    assert (
        TuningSet([own], [[reference]], spelled).tune(system, apply, [-2, -1], weights)[0]
        == verdict
    )


def test_rescoring_is_tuned_to_the_measure_that_finds_the_right_sentence():
    """The lists differ in length, and only the alignment knows that the last is right."""
    first, second, third = [0, -9, 0, 1], [-2, -8, 0, 1], [-4, -1, 0, 1]
    measures = [np.array(rows, float) for rows in ([first, second, third], [first], [first, third])]
    settings = RescoringSettings(k=3, shares=[0, 0.2, 0.5], lm_weights=[0], word_penalties=[0])
    rescoring = tune_rescoring(settings, measures, np.array([1, 1, 0, 0, 1, 0]))
    ranked = rescoring.ranked([(["A"], 0), (["B"], -2), (["C"], -4)], measures[0])
    assert ranked == [(["C"], -2.5), (["A"], -4.5), (["B"], -5)]


def test_a_sentence_has_its_probability_with_back_off():
    ngrams = {(START,): -99.0, ("A",): -1.0, ("B",): -2.0, (END,): -3.0, (START, "A"): -0.5}
    model = from_tables(ngrams | {("B", END): -0.25}, {(START,): -0.1, ("A",): -0.2})
    assert log_probability(model, ["A", "B"]) == pytest.approx(-0.5 - 0.2 - 2 - 0.25)
    assert log_probability(model, []) == pytest.approx(-0.1 - 3)
    assert log_probability(model, ["C"]) == -np.inf
