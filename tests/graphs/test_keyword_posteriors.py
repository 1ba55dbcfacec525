import numpy as np
import pytest
from scipy.special import expit

from dist_train.graphs.graph import NONE
from dist_train.graphs.keyword_posteriors import propose
from dist_train.graphs.lattice import arc_posteriors
from dist_train.models.topology import monophones
from tests.builders import graph_of

SILENCE, PHONE = 0, 1
FOUR, FORTY, OTHER = range(3)
TIME = np.array([0, 5, 5, 10, 15, 20, 22, 30, 40])
ARCS = [  # source, target, HMM, word, probability
    (0, 1, SILENCE, NONE, 1.0),
    (1, 2, NONE, NONE, 1.0),
    (2, 3, PHONE, NONE, 1.0),
    (3, 4, PHONE, NONE, 1.0),
    (4, 5, PHONE, FOUR, 0.2),
    (4, 6, PHONE, FOUR, 0.1),
    (4, 7, PHONE, FORTY, 0.7),
    (5, 7, PHONE, OTHER, 1.0),
    (6, 7, SILENCE, NONE, 1.0),
    (7, 8, PHONE, FOUR, 1.0),
]
GRAPH = graph_of([(*arc, np.log(p)) for *arc, p in ARCS], monophones([1, 1], SILENCE))


def proposed(keywords):
    crossings = arc_posteriors(GRAPH, GRAPH.weight)[1]
    proposals = propose(GRAPH, TIME, crossings, np.array(keywords))
    return proposals.spans.rows(), proposals.log_odds(crossings)[0]


def test_a_lattice_solved_on_paper():
    """The longer word takes most of the first FOUR's posterior, and two endings share the rest."""
    spans, log_odds = proposed([FOUR, FORTY])
    assert spans == [(FORTY, 5, 30), (FOUR, 5, 20), (FOUR, 30, 40)]
    assert expit(log_odds[:2]) == pytest.approx([0.7, 0.3], abs=1e-4)
    assert log_odds[2] == pytest.approx(10, abs=1e-3)


def test_a_lattice_without_keywords_proposes_nothing():
    spans, log_odds = proposed([9])
    assert (spans, len(log_odds)) == ([], 0)
