import numpy as np
import pytest

from dist_train.optimizers.descent import TokenDescent

BOTH = ("prototypes", "centres")


def rates(epochs=2, updates=2, **settings):
    """[updates, groups] over the whole run."""
    descent = TokenDescent(**{"rate": 0.4, "groups": BOTH} | settings)
    return np.concatenate([descent.rates(epoch, epochs, updates) for epoch in range(epochs)])


def test_the_linear_schedule_falls_over_all_epochs_and_other_groups_rest():
    found = rates(mode="full")
    assert found[:, 0] == pytest.approx([0.4, 0.3, 0.2, 0.1])
    assert found[:, 1] == pytest.approx(found[:, 0])
    assert not found[:, 2:].any()


def test_search_then_converge_is_darken_and_moodys_curve_brought_down_to_zero():
    first, search, a = 0.4, 25, 30
    times = np.arange(101) / search
    curve = first * (1 + a / first * times) / (1 + a / first * times + search * times**2)
    expected = first * (curve - curve[-1]) / (first - curve[-1])
    found = rates(10, 10, schedule="search_then_converge", search=0.25, tail=a / (first * search))
    assert found[:, 0] == pytest.approx(expected[:-1])


def test_selective_rates_are_a_ratio_times_the_modulating_function():
    own = np.array([0.4, 0.3, 0.2, 0.1])
    found = rates(ratios={"centres": 5}, modulation={"polynomial": (2, 3), "log": True})
    assert found[:, 0] == pytest.approx(own)
    assert found[:, 1] == pytest.approx(5 * np.log(1 + 2 * own + 3 * own**2))


def test_separate_optimisation_trains_the_classifier_and_then_the_filters():
    found = rates(mode="separate", ratios={"centres": 2})
    np.testing.assert_allclose(found[:, :2], [[0.4, 0], [0.2, 0], [0, 0.8], [0, 0.4]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mode": "full", "ratios": {"centres": 2}}, "one rate for all"),
        ({"mode": "separate", "groups": ("prototypes",)}, "and a group of the filters"),
        ({"modulation": {"polynomial": (1, -1)}}, "no term below 0"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        rates(**settings)
