from functools import cache

import numpy as np
import pytest

from dist_train.criteria.bmmi import BoostedMutualInformation
from dist_train.criteria.mce_lattice import LatticeClassificationError
from dist_train.criteria.mce_string import StringClassificationError
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.criteria.mmi import MutualInformation
from dist_train.criteria.mpe import MinimumPhoneError
from dist_train.criteria.mpfe import MinimumPhoneFrameError
from dist_train.criteria.pmce import PhoneClassificationError
from dist_train.criteria.pmce_substrings import SubstringClassificationError
from dist_train.criteria.smbr import StateBayesRisk
from dist_train.graphs.lattice import LatticeSettings
from dist_train.models.gmm.model import flat_start
from dist_train.tasks.detection.mce_detector import MceDetectorKeys
from dist_train.tasks.detection.mde import MdeKeys
from dist_train.tasks.detection.metrics import ClassAccuracy, FBeta
from tests.builders import (
    GAUSSIAN_GROUPS,
    UNPRUNED,
    aimed,
    exact_graph,
    hmm_criteria,
    statistics_function,
    three_phone_systems,
    tiny_system,
    tiny_utterances,
)
from tests.criteria.enumeration import OBJECTIVES, Enumeration, pooled_mde
from tests.criteria.test_aligned import ALIGNED
from tests.oracles import plain_scores, sum_paths
from tests.tasks.spotting.test_criteria import CRITERIA as SPOTTING

SPACE, MODEL = tiny_system()
SYSTEMS = three_phone_systems()
SCALED = {"acoustic_scale": 0.4}
WHOLE = SCALED | {"lattice": UNPRUNED}
LISTED = SCALED | {"competitors": 6, "beam": 1e9}
SIGMOID = {"slope": 0.7, "offset": 0.3}
ENUMERATED = {
    "baum_welch": MaximumLikelihood(),
    "viterbi": MaximumLikelihood(alignment="viterbi"),
    "mmi_exact": MutualInformation(**SCALED, denominator="exact"),
    "mmi_unpruned": MutualInformation(**WHOLE),
    "bmmi": BoostedMutualInformation(**WHOLE),
    "bmmi_exact": BoostedMutualInformation(**SCALED, denominator="exact", boost=0.7),
    "mpe": MinimumPhoneError(**WHOLE),
    "mpfe": MinimumPhoneFrameError(**WHOLE),
    "smbr": StateBayesRisk(**WHOLE),
    "mce_string_one": StringClassificationError(**SCALED, competitors=1),
    "mce_string_three": StringClassificationError(**SCALED, **SIGMOID, competitors=3, eta=2.5),
    "mce_lattice": LatticeClassificationError(**WHOLE),
    "mce_lattice_exact": LatticeClassificationError(**SCALED, **SIGMOID, denominator="exact"),
    "pmce": PhoneClassificationError(**WHOLE),
    "pmce_two": PhoneClassificationError(**WHOLE, **SIGMOID, competitors=2, eta=2.5, margin=0.2),
    "pmce_narrow": PhoneClassificationError(**WHOLE, slack=1),
    "pmce_rigid": PhoneClassificationError(**WHOLE, slack=0, competitors=2),
    "pmce_substrings": SubstringClassificationError(**WHOLE, **SIGMOID),
    "f_mde": aimed(MdeKeys(**LISTED)),
    "a_mde": aimed(MdeKeys(**LISTED), ClassAccuracy(), ("B", "C")),
    "f_beta_mde": aimed(MdeKeys(**LISTED), FBeta(beta=3)),
    "f_mde_pooled": aimed(MdeKeys(**LISTED, pooled=True)),
    "a_mde_pooled": aimed(MdeKeys(**LISTED, pooled=True), ClassAccuracy()),
    "mce_detector": aimed(MceDetectorKeys(**LISTED, **SIGMOID, eta=2.5)),
}
PRUNED = SCALED | {"lattice": LatticeSettings(beam=3)}
CRITERIA = (
    ENUMERATED
    | ALIGNED
    | {
        "f_mde_pieces": aimed(MdeKeys(**LISTED, piece_frames=2)),
        "f_mde_pooled_pieces": aimed(MdeKeys(**LISTED, pooled=True, piece_frames=2)),
        "mce_detector_pieces": aimed(MceDetectorKeys(**LISTED, **SIGMOID, piece_frames=2)),
        "mmi_pruned": MutualInformation(**PRUNED),
        "bmmi_pruned": BoostedMutualInformation(**PRUNED, boost=0.7),
        "mpe_pruned": MinimumPhoneError(**PRUNED),
        "smbr_pruned": StateBayesRisk(**PRUNED),
        "mce_lattice_pruned": LatticeClassificationError(**PRUNED, **SIGMOID),
        "pmce_substrings_pruned": SubstringClassificationError(**PRUNED),
        **{
            f"mce_string_{loss}": StringClassificationError(
                **SCALED, loss=loss, slope=0.2, offset=0.3
            )
            for loss in ("exponential", "erf", "linear")
        },
    }
)


def test_every_criterion_has_finite_differences_and_an_enumeration():
    spotting = tuple(map(type, SPOTTING.values()))
    keys = (kind for kind in hmm_criteria() if not any(issubclass(s, kind) for s in spotting))
    kinds = {type(aimed(kind())) for kind in keys}
    assert {type(each) for each in CRITERIA.values()} == kinds
    assert {type(each) for each in (ENUMERATED | ALIGNED).values()} == kinds


@pytest.mark.parametrize("group", GAUSSIAN_GROUPS)
@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", CRITERIA)
def test_the_gradient_agrees_with_finite_differences(name, system, group):
    """Along random directions, each of which would show an error in any one parameter."""
    criterion, (space, model), step = CRITERIA[name], SYSTEMS[system], 1e-5
    statistics_of = statistics_function(criterion, space, model, tiny_utterances())
    analytic = criterion.acoustic_scale * model.gradient(statistics_of(model))[group]
    assert np.abs(analytic).max() > 0.001
    for nudge in step * np.random.default_rng(0).normal(size=(3, *analytic.shape)):
        up, down = (statistics_of(model.moved({group: s * nudge})).objective for s in (1, -1))
        assert (up - down) / (2 * step) == pytest.approx((analytic * nudge).sum() / step, abs=1e-7)


@cache
def enumerations(system, acoustic_scale):
    space, model = SYSTEMS[system]
    return [
        Enumeration(exact_graph(space), words, plain_scores(model, features, acoustic_scale))
        for features, words in tiny_utterances(frames=5)
    ]


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", [name for name in ENUMERATED if "pooled" not in name])
def test_agrees_with_path_enumeration(name, system):
    criterion = ENUMERATED[name]
    for case in enumerations(system, criterion.acoustic_scale):
        supervision = criterion.prepare(SYSTEMS[system][0], case.words, lambda s=case.scores: s)
        outcome = criterion.evaluate(criterion.own_part(supervision), case.scores)
        objective, expected = case.value_and_gradient(OBJECTIVES[criterion.name](criterion, case))
        assert outcome.objective == pytest.approx(objective)
        np.testing.assert_allclose(outcome.gradient.frames, expected.frames, atol=1e-10)
        np.testing.assert_allclose(outcome.gradient.visits, expected.visits, atol=1e-10)
        # ML and P-MCE may keep to fewer of these paths.
        if criterion.has_reference and criterion.name not in ("ml", "pmce"):
            _, reference = sum_paths(case.correct, case.scores)
            np.testing.assert_allclose(outcome.reference().frames, reference.frames, atol=1e-10)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", [name for name in ENUMERATED if "pooled" in name])
def test_pooled_mde_is_the_score_of_the_counts_that_the_whole_corpus_expects(name, system):
    criterion = ENUMERATED[name]
    cases = enumerations(system, criterion.acoustic_scale)
    lists = [
        criterion.prepare(SYSTEMS[system][0], case.words, lambda s=case.scores: s) for case in cases
    ]
    kept = [(criterion.own_part(each), case) for each, case in zip(lists, cases, strict=True)]
    informed = criterion.given(sum(criterion.tally(each, case.scores) for each, case in kept))
    outcomes = [informed.evaluate(each, case.scores) for each, case in kept]
    for case, outcome in zip(cases, outcomes, strict=True):
        score, expected = case.value_and_gradient(pooled_mde(criterion, cases, by=case))
        assert np.mean([each.objective for each in outcomes]) == pytest.approx(score)
        np.testing.assert_allclose(
            outcome.gradient.frames / len(cases), expected.frames, atol=1e-10
        )


@pytest.mark.parametrize(
    "criterion",
    [
        StringClassificationError(beam=1e-3),
        LatticeClassificationError(lattice=LatticeSettings(beam=0)),
        SubstringClassificationError(lattice=LatticeSettings(beam=0)),
    ],
)
def test_a_transcript_without_competitors_is_no_error(criterion):
    space, model = SYSTEMS["monophones"]
    scores = plain_scores(model, np.zeros((6, 2)))
    scores.frames[:, :-1] -= 1000  # all but silence
    supervision = criterion.prepare(space, np.array([], np.int64), lambda: scores)
    outcome = criterion.evaluate(supervision, scores)
    assert outcome.objective == pytest.approx(0, abs=1e-7)
    assert not outcome.gradient.frames.any()


def test_unpruned_lattice_mmi_agrees_with_the_exact_denominator():
    utterances, later = tiny_utterances(frames=40), tiny_system(seed=1)[1]
    lattice, exact = (
        statistics_function(CRITERIA[name], SPACE, MODEL, utterances)(later)
        for name in ("mmi_unpruned", "mmi_exact")
    )
    assert lattice.objective == pytest.approx(exact.objective, rel=1e-10)
    for sums in ("numerator", "denominator", "reference"):
        np.testing.assert_allclose(getattr(lattice, sums), getattr(exact, sums), atol=1e-7)


def test_a_reference_that_the_search_lost_is_added():
    only_the_best = MutualInformation(lattice=LatticeSettings(beam=0))
    features, _ = tiny_utterances(frames=20)[0]
    unlikely = [(features, np.array([2, 2, 2, 0, 0]))]
    assert statistics_function(only_the_best, SPACE, MODEL, unlikely)(MODEL).objective < -5


def test_viterbi_training_leaves_a_flat_start_by_baum_welch():
    flat = flat_start(MODEL.topology, np.zeros(2), np.ones(2), 0.01)
    viterbi, baum_welch = (
        statistics_function(CRITERIA[name], SPACE, flat, tiny_utterances())(flat)
        for name in ("viterbi", "baum_welch")
    )
    np.testing.assert_allclose(viterbi.numerator, baum_welch.numerator)


def test_lattices_are_made_once_unless_the_job_asks():
    assert not any(map(MutualInformation().renews_at, range(7)))
    assert list(filter(MutualInformation(regenerate_every=3).renews_at, range(7))) == [3, 6]
