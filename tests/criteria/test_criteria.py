import numpy as np
import pytest

from dist_train.criteria.ml import MaximumLikelihood
from dist_train.criteria.mmi import MutualInformation
from dist_train.graphs.lattice_search import LatticeSettings
from dist_train.models.gmm_hmm import flat_start
from dist_train.models.gradient import ALL_GROUPS, gradient, moved
from tests.builders import UNPRUNED, statistics_function, tiny_system, tiny_utterances
from tests.oracles import every_path, plain_scores, sum_paths

GRAPH, MODEL = tiny_system()
CRITERIA = {
    "baum_welch": MaximumLikelihood(),
    "viterbi": MaximumLikelihood(alignment="viterbi"),
    "mmi_exact": MutualInformation(acoustic_scale=0.4, denominator="exact"),
    "mmi_unpruned": MutualInformation(acoustic_scale=0.4, lattice=UNPRUNED),
    "mmi_pruned": MutualInformation(acoustic_scale=0.4, lattice=LatticeSettings(beam=3)),
}


@pytest.mark.parametrize("group", ALL_GROUPS)
@pytest.mark.parametrize("name", CRITERIA)
def test_the_gradient_agrees_with_finite_differences(name, group):
    criterion, step = CRITERIA[name], 1e-5
    statistics_of = statistics_function(criterion, GRAPH, MODEL, tiny_utterances())
    analytic = criterion.acoustic_scale * gradient(MODEL, statistics_of(MODEL))[group]
    numeric = np.zeros_like(analytic)
    for index in np.ndindex(analytic.shape):
        nudge = np.zeros_like(analytic)
        nudge[index] = step
        up, down = (statistics_of(moved(MODEL, {group: s * nudge})).objective for s in (1, -1))
        numeric[index] = (up - down) / (2 * step)
    assert np.abs(analytic).max() > 0.01
    np.testing.assert_allclose(analytic, numeric, atol=1e-6)


@pytest.mark.parametrize("name", ["baum_welch", "viterbi", "mmi_exact", "mmi_unpruned"])
def test_agrees_with_path_enumeration(name):
    criterion = CRITERIA[name]
    for features, words in tiny_utterances(frames=5):
        scores = plain_scores(MODEL, features, criterion.acoustic_scale)
        paths = every_path(GRAPH, scores)
        correct = [path for path in paths if path.words == tuple(words)]
        objective, expected = sum_paths([max(correct)] if name == "viterbi" else correct, scores)
        if criterion.discriminative:
            total, competing = sum_paths(paths, scores)
            objective, expected = objective - total, expected.minus(competing)

        outcome = criterion.evaluate(criterion.prepare(GRAPH, words, lambda s=scores: s), scores)
        assert outcome.objective == pytest.approx(objective)
        np.testing.assert_allclose(outcome.gradient.frames, expected.frames, atol=1e-10)
        np.testing.assert_allclose(outcome.gradient.visits, expected.visits, atol=1e-10)


def test_unpruned_lattice_mmi_agrees_with_the_exact_denominator():
    utterances, later = tiny_utterances(frames=40), tiny_system(seed=1)[1]
    lattice, exact = (
        statistics_function(CRITERIA[name], GRAPH, MODEL, utterances)(later)
        for name in ("mmi_unpruned", "mmi_exact")
    )
    assert lattice.objective == pytest.approx(exact.objective, rel=1e-10)
    for sums in ("numerator", "denominator", "reference"):
        np.testing.assert_allclose(getattr(lattice, sums), getattr(exact, sums), atol=1e-7)


def test_a_reference_that_the_search_lost_is_added():
    only_the_best = MutualInformation(lattice=LatticeSettings(beam=0))
    features, _ = tiny_utterances(frames=20)[0]
    unlikely = [(features, np.array([2, 2, 2, 0, 0]))]
    assert statistics_function(only_the_best, GRAPH, MODEL, unlikely)(MODEL).objective < -5


def test_viterbi_training_leaves_a_flat_start_by_baum_welch():
    flat = flat_start(MODEL.topology, np.zeros(2), np.ones(2), 0.01)
    viterbi, baum_welch = (
        statistics_function(CRITERIA[name], GRAPH, flat, tiny_utterances())(flat)
        for name in ("viterbi", "baum_welch")
    )
    np.testing.assert_allclose(viterbi.numerator, baum_welch.numerator)


def test_lattices_are_made_once_unless_the_job_asks():
    assert [i for i in range(7) if MutualInformation().prepares_at(i)] == [0]
    assert [i for i in range(7) if MutualInformation(regenerate_every=3).prepares_at(i)] == [
        0,
        3,
        6,
    ]
