import numpy as np
import pytest
from scipy.stats import norm

from dist_train.models.topology import (
    ENDS_WORD,
    Contexts,
    hmms_of,
    monophones,
    state_links,
    state_phones,
    without_context,
)
from dist_train.models.tying import TreeSettings, cluster_phones, gaussian_fit, tie_states
from tests.builders import every_context, sums_about

SILENCE, FLOOR = 5, np.array([0.01])
PLAIN = monophones([2, 3, 1, 1, 1, 2], SILENCE)
SEEN, LINKS = every_context(PLAIN)
ROOTS = PLAIN.first[SEEN.phone] + LINKS
PLANTED = (SEEN.phone == 1) & (LINKS == 2)
# Phones 0 and 3 sound alike, as do 1 and 2.
SOUNDS = np.array([0.0, 20, 21, 1, 60, 90])[SEEN.phone]
NOISE = np.random.default_rng(0).normal(size=len(LINKS))


def tied_states(effect, given=None, kept=slice(None), **settings):
    """The state of every link in every context, after tying on the `kept` ones."""
    seen, sums = Contexts(*(each[kept] for each in SEEN)), sums_about(SOUNDS + effect)[kept]
    settings = TreeSettings(**{"frames_per_state": 1, "min_gain": 0.01} | settings)
    tied = tie_states(PLAIN, seen, LINKS[kept], sums, FLOOR, settings, given)
    states = tied.states[tied.first[hmms_of(tied, SEEN)] + LINKS]
    np.testing.assert_array_equal(state_phones(tied)[states], SEEN.phone)
    np.testing.assert_array_equal(state_links(tied)[states], LINKS)
    np.testing.assert_equal(without_context(tied), PLAIN)
    return states


def same_groups(one, other):
    return len(set(one)) == len(set(other)) == len(set(zip(one, other, strict=True)))


@pytest.mark.parametrize(
    "context",
    [
        pytest.param(SEEN.left == 4, id="left phone"),
        pytest.param(np.isin(SEEN.right, [0, 3]), id="right class"),
        pytest.param(SEEN.place & ENDS_WORD > 0, id="word end"),
    ],
)
def test_a_planted_effect_is_found_and_nothing_else(context):
    states = tied_states(2.0 * (PLANTED & context), word_places=True)
    assert same_groups(states, 2 * ROOTS + (PLANTED & context))


def test_word_places_are_asked_about_only_on_request():
    assert same_groups(tied_states(2.0 * PLANTED * SEEN.place), ROOTS)


def test_the_largest_gain_goes_first_in_whatever_tree():
    weak, strong = (SEEN.phone == 2) & (SEEN.left == 0), PLANTED & (SEEN.right == 4)
    assert same_groups(tied_states(weak + 3.0 * strong, states=11), 2 * ROOTS + strong)


def test_a_neighbour_is_classed_by_the_state_that_faces_the_phone():
    ends_like_phone_4 = 60.0 * ((SEEN.phone == 0) & (LINKS == 1))
    for side, found in [(SEEN.left, True), (SEEN.right, False)]:
        context = PLANTED & np.isin(side, [0, 4])
        states = tied_states(ends_like_phone_4 + 2.0 * context, states=11)
        assert same_groups(states, 2 * ROOTS + context) == found


def test_given_questions_replace_the_clustered_ones():
    odd, alike = (PLANTED & np.isin(SEEN.left, phones) for phones in ([0, 1, 4], [0, 3]))
    given = np.isin(np.arange(6), [0, 1, 4])[None]
    for context, questions, found in [
        (odd, given, True),
        (odd, None, False),
        (alike, given, False),
    ]:
        states = tied_states(2.0 * context, questions, states=11)
        assert same_groups(states, 2 * ROOTS + context) == found


@pytest.mark.parametrize(("limit", "count"), [(1, 10), (10, 10), (11, 11), (37, 37)])
def test_the_number_of_states(limit, count):
    assert set(tied_states(NOISE, states=limit)) == set(range(count))


def test_no_state_has_too_few_frames():
    frames = 10 * np.bincount(tied_states(NOISE, frames_per_state=240))
    assert frames.min() == 240


@pytest.mark.parametrize(("share", "count"), [(0.999, 11), (1.001, 10)])
def test_a_split_must_gain_enough(share, count):
    # Half the frames move by 2, so the variance is 2 before the split and 1 after it.
    gain = 0.5 * 10 * PLANTED.sum() * np.log(2)
    effect = 2.0 * (PLANTED & (SEEN.place & ENDS_WORD > 0))
    assert len(set(tied_states(effect, word_places=True, min_gain=share * gain))) == count


def test_an_unseen_context_takes_the_state_of_its_class():
    context = PLANTED & np.isin(SEEN.left, [0, 3])
    unseen = PLANTED & (SEEN.left == 3) & (SEEN.right > 0)
    assert same_groups(tied_states(2.0 * context, kept=~unseen), 2 * ROOTS + context)


def test_an_unseen_phone_keeps_states_of_its_own():
    states = tied_states(NOISE, kept=SEEN.phone != 0)
    assert same_groups(states[SEEN.phone == 0], LINKS[SEEN.phone == 0])


def test_silence_stays_free_of_context():
    states = tied_states(NOISE + 5 * SEEN.left, word_places=True)
    assert len(set(states[SEEN.phone == SILENCE])) == 2
    assert len(set(states[SEEN.phone == 0])) > 20


@pytest.mark.parametrize("floor", [0.01, 4.0])
def test_the_fit_is_the_log_likelihood_less_a_constant(floor):
    x = NOISE[:50]
    fit = gaussian_fit(np.array([50, x.sum(), x @ x]), np.array([floor]))
    likelihood = norm.logpdf(x, x.mean(), np.sqrt(max(x.var(), floor))).sum()
    assert fit == pytest.approx(likelihood + 25 * np.log(2 * np.pi))


def test_the_nearest_phones_cluster_first():
    questions = cluster_phones(sums_about(np.array([0.0, 20, 22, 1, 25])), FLOOR)
    assert [np.flatnonzero(each).tolist() for each in questions] == [[0, 3], [1, 2], [1, 2, 4]]
