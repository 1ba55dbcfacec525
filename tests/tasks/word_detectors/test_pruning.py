import numpy as np
import torch

from dist_train.common.word_spans import WordSpans
from dist_train.frontend.cepstra import power_spectra
from dist_train.frontend.settings import FrontEndSettings
from dist_train.tasks.word_detectors import rules
from dist_train.tasks.word_detectors.pruning import pooled, signal_cues

RANDOM = np.random.default_rng(0)
MEASURES = RANDOM.normal(size=(600, 3))


def test_a_stored_tree_finds_a_planted_rule():
    hits = (MEASURES[:, 0] > 0.3) & (MEASURES[:, 2] < 0)
    odds = rules.log_odds(rules.learn_tree(MEASURES, hits, depth=2, leaf=5), MEASURES)
    np.testing.assert_array_equal(odds > 0, hits)


def test_a_linear_rule_holds_in_the_units_of_its_measures():
    measures = MEASURES * [100, 1, 0.01] + 50
    hits = MEASURES[:, 0] > MEASURES[:, 2]
    odds = rules.log_odds(rules.learn_linear(measures, hits, freedom=10), measures)
    assert np.mean((odds > 0) == hits) > 0.98


def test_a_span_is_measured_in_parts_and_beside_them():
    track, spans = np.arange(20.0)[:, None], WordSpans(*np.array([[0, 0], [2, 16], [8, 20]]))
    assert pooled(track, spans, 2).tolist() == [[0.5, 3, 6, 10.5], [12.5, 16.5, 18.5, 0]]


def test_the_signal_tells_a_hum_from_a_hiss():
    settings, times = FrontEndSettings(), np.arange(4000) / 16000
    hum = sum(np.sin(2 * np.pi * 150 * n * times) / n**2 for n in range(1, 6))
    hiss = np.diff(RANDOM.normal(size=4001))
    (low, high, voicing, _), (hiss_low, hiss_high, hiss_voicing, _) = (
        signal_cues(power_spectra(torch.tensor(0.1 * x), settings).numpy(), settings).mean(0)
        for x in (hum, hiss)
    )
    assert low > hiss_low + 3
    assert hiss_high > high + 3
    assert voicing > hiss_voicing + 0.2


def test_the_signal_cues_do_not_depend_on_the_kind_of_spectrum():
    power = RANDOM.uniform(size=(5, 257))
    np.testing.assert_allclose(
        signal_cues(np.sqrt(power), FrontEndSettings(spectrum="magnitude")),
        signal_cues(power, FrontEndSettings()),
    )
