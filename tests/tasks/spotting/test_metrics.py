import numpy as np
import pytest

from dist_train.common.word_spans import WordSpans
from dist_train.scoring.matching import match
from dist_train.tasks.spotting import metrics as spotting


def spans(rows):
    return WordSpans(*np.array(rows, np.int64).reshape(-1, 3).T)


@pytest.mark.parametrize(
    ("said", "found", "scores", "hits"),
    [
        pytest.param([(0, 0, 9)], [], [], [], id="no detections"),
        pytest.param([], [(0, 0, 9)], [1], [0], id="nothing said"),
        pytest.param([(0, 0, 9)], [(1, 0, 9)], [1], [0], id="another word"),
        pytest.param([(0, 0, 10)], [(0, 8, 20)], [1], [0], id="a slight overlap"),
        pytest.param([(0, 0, 20)], [(0, 0, 9), (0, 9, 20)], [1, 2], [0, 1], id="found twice"),
        pytest.param(
            [(0, 0, 9), (0, 9, 20)], [(0, 1, 10), (0, 10, 19)], [1, 2], [1, 1], id="repeat"
        ),
        pytest.param([(0, 0, 9), (0, 9, 20)], [(0, 0, 20)], [1], [1], id="a repeat found as one"),
        pytest.param(
            [(0, 0, 20), (1, 5, 15)], [(1, 4, 14), (0, 2, 18)], [1, 2], [1, 1], id="nested"
        ),
        pytest.param(
            [(0, 0, 12), (0, 8, 30)],
            [(0, 8, 14), (0, 0, 9)],
            [2, 1],
            [1, 1],
            id="the larger overlap",
        ),
    ],
)
def test_matching(said, found, scores, hits):
    assert match(spans(found), np.array(scores, float), spans(said)).tolist() == hits


# Two keywords, said three times and once, in two utterances of a quarter of an hour each.
TRIALS = spotting.Trials(
    utterance=np.array([0, 1, 0, 1, 1, 0]),
    keyword=np.array([0, 0, 0, 1, 1, 0]),
    score=np.array([9.0, 7, 5, 4, 3, 1]),
    hit=np.array([1, 0, 1, 0, 1, 0], bool),
    occurrences=np.array([[2, 0], [1, 1]]),
    seconds=np.array([900.0, 900]),
)


def test_the_measures_of_a_case_solved_on_paper():
    metrics = spotting.spotting_metrics(TRIALS, 4.5)
    assert (metrics["recall"], metrics["fa_per_kw_hour"]) == (50, 1)
    # Up to five false alarms count. With none, one hit is found; with one or more, three.
    assert metrics["fom"] == pytest.approx(100 * (1 + 4 * 3) / 5 / 4)
    counts = spotting.term_counts(TRIALS.only(TRIALS.score > 4.5))
    value = spotting.term_weighted_value(counts.sum(axis=0), beta=100)
    assert value == pytest.approx(100 * (1 - (1 / 3 + 100 / 1797 + 1) / 2))


@pytest.mark.parametrize(("rate", "alarms"), [(0, 0), (0.9, 0), (1, 1), (2.5, 2), (50, 3)])
def test_a_threshold_keeps_to_the_wanted_rate(rate, alarms):
    threshold = spotting.threshold_for_rate(TRIALS, rate)
    metrics = spotting.spotting_metrics(TRIALS, threshold)
    assert metrics["false_alarms"] == alarms
    assert metrics["hits"] == spotting.hits_by_false_alarms(TRIALS)[alarms]


def test_a_keyword_that_is_never_said_has_no_value():
    first, second = spotting.term_counts(TRIALS)
    assert first[2].tolist() == [2, 0]
    first[1, 1] = 7
    values = spotting.term_weighted_value(np.stack([first, second]), beta=100)
    assert values == pytest.approx([100 - 1e4 / 898, 100 * (1 - 200 / 899) / 2])


def test_false_alarms_at_a_recall_follow_their_utterances():
    assert [spotting.false_alarms_at(TRIALS, n).tolist() for n in range(4)] == [
        *([0, 0], [0, 0], [0, 1], [0, 2])
    ]
    assert spotting.false_alarms_at(TRIALS.in_order(np.array([1, 0])), 3).tolist() == [2, 0]


def test_no_detections_score_zero():
    empty = TRIALS.only(TRIALS.score > 99)
    metrics = spotting.spotting_metrics(empty, spotting.threshold_for_rate(empty, 1))
    assert (metrics["recall"], metrics["fa_per_kw_hour"], metrics["fom"]) == (0, 0, 0)


@pytest.mark.parametrize("beta", [1, 100, 1000, 10_000])
def test_no_single_threshold_has_a_higher_value_than_the_chosen_one(beta):
    def value(threshold):
        counts = spotting.term_counts(TRIALS.only(TRIALS.score > threshold))
        return spotting.term_weighted_value(counts.sum(axis=0), beta)

    assert value(spotting.threshold_for_value(TRIALS, beta)) == max(map(value, range(11)))
