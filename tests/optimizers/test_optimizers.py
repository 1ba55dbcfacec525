import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from dist_train.common.errors import UserError
from dist_train.common.settings import name_of
from dist_train.common.storage import read_arrays, write_arrays
from dist_train.criteria.ml import MaximumLikelihood
from dist_train.criteria.mmi import MutualInformation
from dist_train.models.gmm.model import GmmHmm, flat_start
from dist_train.models.gmm.statistics import GmmStatistics, Moments
from dist_train.models.topology import monophones
from dist_train.optimizers.ebw import ExtendedBaumWelch, smallest_d
from dist_train.optimizers.em import ExpectationMaximisation
from dist_train.optimizers.gpd import ProbabilisticDescent
from dist_train.optimizers.quickprop import Quickprop
from dist_train.optimizers.rprop import Rprop
from dist_train.tasks.spotting.base import SpotterKeys
from dist_train.tasks.spotting.minimum_error import MinimumErrorKeys
from tests.builders import (
    GAUSSIAN_GROUPS,
    aimed,
    hmm_criteria,
    seeds,
    small_job,
    statistics_function,
    tiny_system,
    tiny_utterances,
)
from tests.tasks.spotting import test_criteria as spotting

SPACE, MODEL = tiny_system()
MMI = MutualInformation(acoustic_scale=0.5)
GRADIENT_METHODS = [Rprop, ProbabilisticDescent, Quickprop]
GROUPED = [ExtendedBaumWelch, *GRADIENT_METHODS]
GENTLER = {"pmce_substrings": {"slope": 0.5}}  # at 1, Quickprop's third step overshoots
OTHER_CRITERIA = [
    aimed(kind(acoustic_scale=0.5, **GENTLER.get(name_of(kind), {})))
    for kind in hmm_criteria()
    if kind not in (MaximumLikelihood, MutualInformation) and not issubclass(kind, SpotterKeys)
]


def one_state(weights=(1.0,)):
    """Gaussians in one dimension, each with mean 1 and variance 2."""
    ones = np.ones((len(weights), 1))
    first, floor = np.array([0, len(weights)]), np.array([1e-3])
    return GmmHmm(
        monophones([1], 0), np.array([0.5]), first, np.array(weights), ones, 2 * ones, floor
    )


def sums(numerator, denominator=None, reference=None, visits=0.0):
    rows = [
        np.array(each or 0 * np.array(numerator), float)
        for each in (numerator, denominator, reference)
    ]
    return GmmStatistics(*rows, np.array([visits]), filters=np.zeros(0))


def updated(optimizer, model, statistics):
    return optimizer.update(model, statistics, {}, 0)[0]


def mean_moves(optimizer, slopes):
    """The moves of one mean, in standard deviations, under these gradients per frame."""
    model, memory, moves = one_state(), {}, []
    for iteration, slope in enumerate(slopes):
        # With no net count, the gradient does not depend on where the mean is.
        statistics = replace(sums([[0, slope * np.sqrt(2), 0]]), frames=1)
        before = model.means.item()
        model, memory = optimizer.update(model, statistics, memory, iteration)
        moves.append((model.means.item() - before) / np.sqrt(2))
    return moves


@pytest.mark.parametrize(
    ("criterion", "optimizer"),
    [
        (MaximumLikelihood(), ExpectationMaximisation()),
        (MaximumLikelihood(alignment="viterbi"), ExpectationMaximisation()),
        (MaximumLikelihood(), ExtendedBaumWelch(tau=1)),
        *((MaximumLikelihood(), kind()) for kind in GRADIENT_METHODS),
        (MMI, ExtendedBaumWelch(tau=0, weight_tau=0)),
        (MMI, ExtendedBaumWelch(tau=5)),
        (MMI, ExtendedBaumWelch(tau=5, smooth_toward="ml")),
        *((MMI, kind()) for kind in GRADIENT_METHODS),
        *((MMI, ExtendedBaumWelch(tau=5, groups=[group])) for group in GAUSSIAN_GROUPS),
        *((criterion, kind()) for criterion in OTHER_CRITERIA for kind in GROUPED),
    ],
)
def test_every_update_raises_the_objective(criterion, optimizer):
    statistics_of = statistics_function(criterion, SPACE, MODEL, tiny_utterances(frames=40))
    assert_rises(statistics_of, MODEL, optimizer)


@pytest.mark.parametrize("kind", GROUPED)
def test_every_update_raises_a_spotters_objective(kind):
    system = spotting.SYSTEMS["monophones"]
    criterion, utterances = (
        MinimumErrorKeys(slope=0.2).criterion(system.network),
        spotting.utterances(40),
    )
    assert_rises(
        statistics_function(criterion, system.space, system.model, utterances), system.model, kind()
    )


def assert_rises(statistics_of, model, optimizer):
    memory, objectives = {}, []
    for iteration in range(4):
        statistics = statistics_of(model)
        statistics.reference *= optimizer.needs_reference  # as in training
        objectives.append(statistics.objective)
        model, memory = optimizer.update(model, statistics, memory, iteration)
    assert (np.diff(objectives) > 0).all()


@pytest.mark.parametrize("group", GAUSSIAN_GROUPS)
@pytest.mark.parametrize("kind", GROUPED)
@pytest.mark.parametrize("ratio", [1, 0.5])
def test_only_the_chosen_groups_move(ratio, kind, group):
    statistics = statistics_function(MMI, SPACE, MODEL, tiny_utterances())(MODEL)
    model = updated(
        kind(groups=[group], ratios=dict.fromkeys(GAUSSIAN_GROUPS, ratio)), MODEL, statistics
    )
    assert [g for g in GAUSSIAN_GROUPS if (getattr(model, g) != getattr(MODEL, g)).any()] == [group]


@pytest.mark.parametrize(
    "optimizer",
    [
        ExpectationMaximisation(),
        ExtendedBaumWelch(tau=0, weight_tau=0),
        ExtendedBaumWelch(),
        *(kind() for kind in GRADIENT_METHODS),
    ],
)
def test_what_has_no_data_keeps_its_parameters(optimizer):
    model = updated(optimizer, MODEL, MODEL.statistics())
    for name, array in model.to_arrays().items():
        np.testing.assert_allclose(array, MODEL.to_arrays()[name], err_msg=name)


@pytest.mark.parametrize("settings", [{"tau": 0}, {"smooth_toward": "ml"}])
def test_a_trace_of_data_hardly_moves_a_gaussian(settings):
    trace = [[0.001, 0.004, 0.016]]
    model = updated(ExtendedBaumWelch(**settings), one_state(), sums(trace, reference=trace))
    assert (model.means.item(), model.variances.item()) == pytest.approx((1, 2), abs=0.01)


def test_em_on_paper():
    statistics = sums([[10, 30, 130], [30, 0, 0]], visits=8.0)
    model = updated(ExpectationMaximisation(), one_state((0.5, 0.5)), statistics)
    assert model.means.ravel() == pytest.approx([3, 0])
    assert model.variances.ravel() == pytest.approx([4, 1e-3])  # the second is floored
    assert model.weights == pytest.approx([0.25, 0.75])
    assert model.self_loops == pytest.approx([0.8])


def test_em_grows_the_mixtures_on_its_schedule():
    optimizer = ExpectationMaximisation(gaussians=8, split_from=2, split_until=4)
    model, sizes = one_state(), []
    for iteration in range(5):
        model, _ = optimizer.update(
            model, sums([[100, 0, 100]] * model.num_gaussians), {}, iteration
        )
        sizes.append(model.num_gaussians)
    assert sizes == [1, 2, 4, 8, 8]


def test_constant_features_get_a_positive_variance():
    model = flat_start(monophones([1], 0), np.zeros(1), np.zeros(1), 0.01)
    assert updated(ExpectationMaximisation(), model, sums([[50, 0, 0]])).variances > 0


@pytest.mark.parametrize(
    ("settings", "mean", "square"),
    [
        # γ = 6, x = 18, s = 52 and D = 2·4, with μ = 1 and σ² + μ² = 3.
        ({"tau": 0}, (18 + 8) / 14, (52 + 8 * 3) / 14),
        ({"tau": 6}, (18 + 14) / 20, (52 + 14 * 3) / 20),
        # With three frames of the model, the ML statistics have mean 4 and mean square 20.
        ({"tau": 6, "smooth_toward": "ml"}, (18 + 24 + 8) / 20, (52 + 120 + 8 * 3) / 20),
        # D = 2·5 from the reference, which is then no prior.
        ({"tau": 6, "d_from": "reference"}, (18 + 16) / 22, (52 + 16 * 3) / 22),
    ],
)
def test_ebw_on_paper(settings, mean, square):
    optimizer = ExtendedBaumWelch(**settings)
    reference = [[5, 29, 151]] if optimizer.needs_reference else None
    model = updated(optimizer, one_state(), sums([[10, 20, 60]], [[4, 2, 8]], reference))
    assert model.means.item() == pytest.approx(mean, rel=1e-5)
    assert model.variances.item() == pytest.approx(square - mean**2, rel=1e-5)


def test_ebw_weights_maximise_their_auxiliary_function():
    numerator, denominator, old = np.array([9.0, 3.0]), np.array([2.0, 10.0]), np.array([0.4, 0.6])
    statistics = sums([[n, 0, n] for n in numerator], [[d, 0, d] for d in denominator])
    model = updated(ExtendedBaumWelch(weight_tau=0), one_state(tuple(old)), statistics)
    first = np.linspace(0.0001, 0.9999, 9999)
    grid = np.column_stack((first, 1 - first))
    best = grid[np.argmax(np.log(grid) @ numerator - grid @ (denominator / old))]
    np.testing.assert_allclose(model.weights, best, atol=1e-4)


@given(seeds)
def test_the_smallest_d_is_where_the_last_variance_turns_positive(seed):
    random = np.random.default_rng(seed)
    count, first, second = random.normal(size=(20, 1)), *random.normal(size=(2, 20, 3))
    variances = random.uniform(0.1, 3, (20, 3))
    smallest = smallest_d(Moments(count, first, second), variances)

    def valid(d):
        new = (second + d * variances) / (count + d) - (first / (count + d)) ** 2
        return ((new > 0) & (count + d > 0)).all(axis=1)

    assert valid(smallest + 1e-6).all()
    assert valid(2 * smallest + 1e-6).all()
    assert not valid(smallest - 1e-6)[smallest[:, 0] > 0].any()


def test_rprop_grows_its_step_then_rests_and_halves_it_when_the_sign_turns():
    optimizer = Rprop(groups=["means"], step=0.1, max_step=0.13)
    model, memory, moves = one_state(), {}, []
    for target in (9, 9, 9, -9, -9):
        before = model.means.item()
        model, memory = optimizer.update(model, sums([[1, target, 81]]), memory, 0)
        moves.append((model.means.item() - before) / np.sqrt(2))
    assert moves == pytest.approx([0.1, 0.12, 0.13, 0, -0.065])


@pytest.mark.parametrize("ratio", [0.25, 3])
@pytest.mark.parametrize("group", GAUSSIAN_GROUPS)
@pytest.mark.parametrize("kind", GROUPED)
def test_a_ratio_scales_the_move_of_its_group_alone(kind, group, ratio):
    statistics = statistics_function(MMI, SPACE, MODEL, tiny_utterances())(MODEL)
    plain = updated(kind(), MODEL, statistics)
    model = updated(kind(ratios={group: ratio}), MODEL, statistics)
    expected = MODEL.moved({group: ratio * MODEL.steps_to(plain)[group]})
    np.testing.assert_allclose(getattr(model, group), getattr(expected, group))
    for other in set(GAUSSIAN_GROUPS) - {group}:
        np.testing.assert_array_equal(getattr(model, other), getattr(plain, other))


def test_ebw_ratios_on_paper():
    optimizer = ExtendedBaumWelch(tau=0, ratios={"means": 2, "variances": 0.5})
    model = updated(optimizer, one_state(), sums([[10, 20, 60]], [[4, 2, 8]]))
    mean, variance = 26 / 14, 76 / 14 - (26 / 14) ** 2  # with ratios of 1
    assert model.means.item() == pytest.approx(1 + 2 * (mean - 1))
    assert model.variances.item() == pytest.approx(np.sqrt(2 * variance))


def test_a_large_ebw_ratio_respects_the_variance_floor():
    optimizer = ExtendedBaumWelch(tau=0, ratios={"variances": 10})
    assert updated(optimizer, one_state(), sums([[100, 100, 100]])).variances.item() == 1e-3


@pytest.mark.parametrize("kind", GROUPED)
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("mean=2", "optimizer.ratios.mean: unknown key; did you mean 'means'?"),
        ("weights=0", "optimizer.ratios.weights: should be greater than 0"),
    ],
)
def test_a_job_file_explains_faulty_ratios(kind, setting, message):
    key = "stages.mmi.optimizer"
    with pytest.raises(UserError, match=re.escape(message)):
        small_job("data", f"{key}={kind().name}", f"{key}.ratios={{{setting}}}")


@pytest.mark.parametrize("kind", GRADIENT_METHODS)
def test_a_ratio_scales_the_cap(kind):
    optimizer = kind(groups=["means"], max_step=0.005, ratios={"means": 3})
    assert mean_moves(optimizer, [-9, -9]) == pytest.approx([-0.015, -0.015])


@pytest.mark.parametrize("copies", [1, 1000])
def test_gpd_on_paper_for_any_size_of_corpus(copies):
    statistics = sums([[copies * 15, copies * 25, copies * 75], [copies * 5] * 3])
    statistics.frames = copies * 20
    model = updated(ProbabilisticDescent(rate=0.1), one_state((0.5, 0.5)), statistics)
    # Ten frames per Gaussian. About the mean, (γ, x, s) is (15, 10, 40) and (5, 0, 0).
    assert model.means.ravel() == pytest.approx([1.1, 1])
    assert model.variances.ravel() == pytest.approx(2 * np.exp([0.025, -0.025]))
    assert model.weights[0] / model.weights[1] == pytest.approx(np.exp(0.05 + 0.05))


def test_gpd_decays_its_rate_and_clips_its_moves():
    optimizer = ProbabilisticDescent(groups=["means"], rate=0.12, decay_after=2)
    assert mean_moves(optimizer, [1, 1, -1, 9, -9]) == pytest.approx([0.12, 0.08, -0.06, 0.2, -0.2])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("slopes", "moves"),
    [
        pytest.param([1, 0.5], [0.1, 0.1 + 0.05], id="short of the top"),
        pytest.param([1, -3], [0.1, -0.075], id="past the top"),
        pytest.param([1, 0.9], [0.1, 0.175 + 0.09], id="limited growth"),
        pytest.param([1, 2], [0.1, 0.2], id="convex"),
        pytest.param([1, 1], [0.1, 0.1], id="straight"),
        pytest.param([1, 0, 0, -1], [0.1, 0, 0, -0.1], id="restart from rest"),
        pytest.param([9, 8, -8], [0.5, 0.5, -0.25], id="remembers the capped step"),
    ],
)
def test_quickprop_on_paper(slopes, moves, sign):
    optimizer = Quickprop(groups=["means"], rate=0.1, max_step=0.5)
    assert mean_moves(optimizer, sign * np.array(slopes)) == pytest.approx(sign * np.array(moves))


@pytest.mark.parametrize("ratio", [0.5, 1, 2])
@pytest.mark.parametrize(("rate", "updates"), [(3, 2), (0.05, 12)])
def test_quickprop_reaches_the_top_of_a_quadratic(rate, updates, ratio):
    """The log likelihood is quadratic in the mean, with its top at the data's mean of 3."""
    optimizer = Quickprop(groups=["means"], rate=rate, max_step=10, ratios={"means": ratio})
    model, memory, statistics = one_state(), {}, replace(sums([[10, 30, 130]]), frames=10)
    for iteration in range(updates):
        model, memory = optimizer.update(model, statistics, memory, iteration)
    assert model.means.item() == pytest.approx(3, abs=1e-9)


@pytest.mark.parametrize("kind", GRADIENT_METHODS)
def test_memory_survives_a_checkpoint(kind, tmp_path):
    statistics_of = statistics_function(MMI, SPACE, MODEL, tiny_utterances())
    model, memory = kind().update(MODEL, statistics_of(MODEL), {}, 0)
    write_arrays(tmp_path / "memory.npz", 1, {}, memory)
    _, restored = read_arrays(tmp_path / "memory.npz", 1)
    one, other = (kind().update(model, statistics_of(model), m, 1)[0] for m in (memory, restored))
    np.testing.assert_equal(one.to_arrays(), other.to_arrays())
