"""The gradient by the filterbank, on the path that training takes, from spectra in float64."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from dist_train.corpus.store import Spectra
from dist_train.frontend.filterbank import first_filterbank
from dist_train.frontend.refiltering import Refiltered
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models.filterbanks import SHAPE_GROUPS, Filterbanks
from dist_train.optimizers.em import FEWEST_FRAMES, ExpectationMaximisation
from dist_train.training.passes import accumulate
from dist_train.training.single_pass import retrained
from dist_train.training.supervising import supervise
from tests.builders import pool_over, random_model, spelled, tiny_utterances
from tests.criteria.test_criteria import CRITERIA, SYSTEMS
from tests.oracles import plain_scores

SPACE = SYSTEMS["monophones"][0]
FRAMES = 9


def front_end(normalise="speaker", variance=True):
    sizes = {"sample_rate": 2000, "frame_ms": 8, "filters": 4, "cepstra": 2}
    return FrontEndSettings(**sizes, normalise=normalise, normalise_variance=variance)


def spectra_pool(settings):
    """One shard with four utterances, of two speakers."""
    spectra = np.random.default_rng(0).lognormal(size=(4 * FRAMES, settings.bins))
    size, training = 2 if settings.normalise == "speaker" else 1, []
    for row, (_, words) in enumerate(tiny_utterances()):
        rows = range(row - row % size, row - row % size + size)
        entry = SimpleNamespace(row=row, spectra=Spectra(None, rows, settings))
        training.append(SimpleNamespace(id=row, words=spelled(words), entry=entry))

    def joined(source):
        frames = spectra[FRAMES * source.rows.start : FRAMES * source.rows.stop]
        return frames, [FRAMES] * len(source.rows)

    shard = SimpleNamespace(training=training, spectra=joined)
    return pool_over([shard])


def filtered_model(settings, of_state=(0, 0, 0, 0, 0)):
    random, mel = np.random.default_rng(1), first_filterbank(settings)
    matrices = mel + random.uniform(0.01, 0.2, (max(of_state) + 1, *mel.shape))
    background = random.uniform(0.5, 2, (2, settings.dimensions))
    filters = Filterbanks(matrices, np.array(of_state), 0.05, background)
    return replace(random_model(SPACE.topology, dimensions=settings.dimensions), filters=filters)


def assert_finite_differences(criterion, settings, model, group):
    pool, step = spectra_pool(settings), 1e-5
    assert supervise(pool, criterion, model, SPACE) == []

    def statistics(model):
        return accumulate(pool, criterion, model, with_reference=False, with_filters=True)[0]

    analytic = criterion.acoustic_scale * model.gradient(statistics(model))[group]
    assert np.abs(analytic).max() > 0.001
    for nudge in step * np.random.default_rng(0).normal(size=(3, *analytic.shape)):
        up, down = (statistics(model.moved({group: s * nudge})).objective for s in (1, -1))
        assert (up - down) / (2 * step) == pytest.approx((analytic * nudge).sum() / step, abs=1e-7)


@pytest.mark.parametrize(
    "name",
    [
        *("f_mde", "a_mde", "f_beta_mde", "f_mde_pooled", "mce_detector"),
        *("f_mde_pooled_pieces", "mce_detector_pieces"),
        *("mmi_pruned", "bmmi", "mpe", "smbr", "mce_string_three", "mce_lattice", "pmce"),
    ],
)
def test_every_family_of_criteria_has_the_gradient(name):
    assert_finite_differences(CRITERIA[name], front_end(), filtered_model(front_end()), "filters")


@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize("normalise", ["none", "utterance", "speaker"])
def test_it_passes_through_every_normalisation(normalise, variance):
    settings = front_end(normalise, variance)
    assert_finite_differences(CRITERIA["f_mde"], settings, filtered_model(settings), "filters")


@pytest.mark.parametrize("group", ["filters", "means"])
@pytest.mark.parametrize("of_state", [(0, 0, 0, 0, 0), (1, 1, 0, 0, 0), (1, 2, 0, 0, 0)])
def test_states_may_have_banks_of_their_own(of_state, group):
    model = filtered_model(front_end(), of_state)
    assert_finite_differences(CRITERIA["f_mde"], front_end(), model, group)


@pytest.mark.parametrize("group", SHAPE_GROUPS)
@pytest.mark.parametrize("name", ["f_mde", "mmi_pruned", "mpe", "mce_lattice"])
def test_gaussian_filters_have_the_gradient_by_their_shapes(name, group):
    settings = front_end("none").model_copy(update={"filter_shape": "gaussian"})
    filters = Filterbanks.first(settings, 5, 0.05, np.empty(0))
    steps = np.random.default_rng(2).uniform(0, 0.3, (3, 1, settings.filters))
    filters = filters.moved(dict(zip(SHAPE_GROUPS, steps, strict=True)))
    model = replace(filtered_model(settings), filters=filters)
    assert_finite_differences(CRITERIA[name], settings, model, group)


def test_with_several_banks_a_state_scores_its_likelihood_ratio_to_the_background():
    settings = front_end()
    model = filtered_model(settings, (1, 2, 0, 0, 0))
    spectra = np.random.default_rng(0).lognormal(size=(FRAMES, settings.bins))
    (features,) = Refiltered(settings, model.filters.matrices, spectra, [FRAMES]).features
    found, (mean, variance) = model.scorer().score(features).scores.frames, model.filters.background
    for state, bank in enumerate(model.filters.of_state):
        own = plain_scores(model, features[bank]).frames[:, state]
        background = norm.logpdf(features[bank], mean, np.sqrt(variance)).sum(axis=1)
        np.testing.assert_allclose(found[:, state], own - background)


def test_retraining_on_louder_filters_is_an_em_step_whose_means_are_shifted():
    settings, criterion = front_end("none"), CRITERIA["baum_welch"]
    pool, model = spectra_pool(settings), filtered_model(settings)
    model = replace(model, variance_floor=0 * model.variance_floor)
    supervise(pool, criterion, model, SPACE)
    statistics, _ = accumulate(pool, criterion, model, with_reference=False)
    expected, _ = ExpectationMaximisation().update(model, statistics, {}, 0)
    found = retrained(pool, model, SPACE, np.e * model.filters.matrices[0])
    seen, shift = statistics.numerator[:, 0] >= FEWEST_FRAMES, np.zeros(settings.dimensions)
    shift[0] = np.sqrt(settings.filters)  # of c0, when every log energy grows by one
    assert seen.any()
    np.testing.assert_allclose(found.means[seen], expected.means[seen] + shift, atol=1e-9)
    np.testing.assert_allclose(found.variances, expected.variances, atol=1e-9)
    np.testing.assert_array_equal(found.filters.matrices, np.e * model.filters.matrices)


def test_weights_stay_positive_and_a_zero_can_grow():
    filters = Filterbanks(np.array([[[0.0, 0.0, 1.0, 1.0]]]), np.zeros(1, int), 0.01, np.ones(2))
    (row,) = filters.moved({"filters": np.log([[[2, 0.5, 2, 1e-3]]])}).matrices[0]
    assert row == pytest.approx([0.01, 0, 2.01, 0])
