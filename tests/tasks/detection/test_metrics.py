"""Counts and scores that were worked out on paper. The class is `n`, or `m` and `n`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dist_train.tasks.detection.counting import align_strings, as_counts, count_outcomes
from dist_train.tasks.detection.metrics import REPORTED, FBeta, FScore, class_summary


def outcomes(said, heard, members="n"):
    return count_outcomes(align_strings([(list(said), list(heard))]), list(members))[0]


@pytest.mark.parametrize(
    ("said", "heard", "counts", "scores"),
    [
        # hits, substitutions, deletions, insertions, confusions; F, accuracy, precision, recall
        ("anan", "anan", (2, 0, 0, 0, 0), (1, 1, 1, 1)),
        ("anan", "onin", (2, 0, 0, 0, 0), (1, 1, 1, 1)),
        ("anan", "aman", (1, 1, 0, 0, 0), (2 / 3, 1 / 2, 1, 1 / 2)),
        ("anan", "aan", (1, 0, 1, 0, 0), (2 / 3, 1 / 2, 1, 1 / 2)),
        ("anat", "anant", (1, 0, 0, 1, 0), (2 / 3, 0, 1 / 2, 1)),
        ("anat", "anan", (1, 0, 0, 0, 1), (2 / 3, 1, 1 / 2, 1)),
        ("anbncndefgt", "anbmcdenfgn", (1, 1, 1, 1, 1), (1 / 3, 0, 1 / 3, 1 / 3)),
        ("an", "no", (1, 0, 0, 0, 0), (1, 1, 1, 1)),  # and not two substitutions
        # A sentence without the class.
        ("at", "ot", (0, 0, 0, 0, 0), (1, 1, 1, 1)),
        ("at", "an", (0, 0, 0, 0, 1), (0, 1, 0, 1)),
        ("at", "nant", (0, 0, 0, 2, 0), (0, -1, 0, 1)),
        # An empty hypothesis, an empty reference, and both.
        ("anan", "", (0, 0, 2, 0, 0), (0, 0, 1, 0)),
        ("", "an", (0, 0, 0, 1, 0), (0, 0, 0, 1)),
        ("", "", (0, 0, 0, 0, 0), (1, 1, 1, 1)),
    ],
)
def test_counts_and_scores(said, heard, counts, scores):
    found = outcomes(said, heard)
    assert tuple(found) == counts
    assert [metric.score(found) for metric in REPORTED] == pytest.approx(scores)


def test_one_phone_of_a_class_for_another_is_a_hit():
    assert tuple(outcomes("amana", "anata", members="mn")) == (1, 1, 0, 0, 0)


def test_f_beta_weighs_recall():
    found = np.array([6, 1, 1, 2, 4])  # precision 1/2, recall 3/4
    assert FBeta(beta=2).score(found) == pytest.approx(15 / 22)
    assert FBeta(beta=1).score(found) == FScore().score(found) == pytest.approx(3 / 5)
    assert FBeta(beta=1e4).score(found) == pytest.approx(3 / 4)


def test_classes_are_weighted_by_their_examples():
    perfect, half, absent = [3, 0, 0, 0, 0], [1, 0, 0, 1, 1], [0, 0, 0, 9, 0]
    assert FScore().weighted(np.array([perfect, half, absent])) == pytest.approx((3 + 1 / 2) / 4)


def test_the_papers_row_for_sh():
    """Table II(c), BL. Its 77 examples and four scores leave these counts."""
    summary = class_summary(np.array([60, 12, 5, 1, 19]), FScore())
    scores = [round(summary[key], 1) for key in ("accuracy", "f", "precision", "recall")]
    assert (summary["examples"], scores) == (77, [76.6, 76.4, 75.0, 77.9])


@given(st.lists(st.tuples(*2 * [st.text("amn", max_size=8)]), max_size=4))
def test_every_phone_of_the_class_is_counted_once(pairs):
    counts = as_counts(count_outcomes(align_strings((list(a), list(b)) for a, b in pairs), ["n"]))
    assert list(counts.examples) == [said.count("n") for said, _ in pairs]
    assert list(counts.hits + counts.false_alarms) == [heard.count("n") for _, heard in pairs]
