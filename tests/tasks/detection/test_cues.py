"""Filters that start from phonetic knowledge."""

import numpy as np
import pytest

from dist_train.corpus.phone_classes import FEATURES
from dist_train.frontend.filterbank import denser_filterbank, first_filterbank
from dist_train.frontend.settings import FrontEndSettings
from dist_train.tasks.detection.cues import DENSITY, cue_bands

SETTINGS = FrontEndSettings()


def centres(bank):
    return bank.argmax(axis=1) * SETTINGS.sample_rate / SETTINGS.fft_size


@pytest.mark.parametrize(("phone", "low", "high"), [("S", 3500, 8000), ("aa1", 300, 1400)])
def test_a_phone_gets_more_filters_where_its_cues_are(phone, low, high):
    own, mel = denser_filterbank(SETTINGS, cue_bands([phone]), DENSITY), first_filterbank(SETTINGS)
    inside = [np.count_nonzero((low < centres(b)) & (centres(b) < high)) for b in (own, mel)]
    assert inside[0] >= 1.3 * inside[1]


def test_every_known_phone_has_a_sound_bank_and_no_other_has_cues():
    for phone in " ".join(FEATURES["manner"].values()).split():
        bank = denser_filterbank(SETTINGS, cue_bands([phone]), DENSITY)
        assert bank.max(axis=1).min() > 0.4
        assert (np.diff(centres(bank)) > 0).all()
    assert cue_bands(["ü"]) == ()


def test_a_density_of_one_is_the_mel_bank():
    bank = denser_filterbank(SETTINGS, cue_bands(["N"]), 1)
    np.testing.assert_allclose(bank, first_filterbank(SETTINGS), atol=1e-9)
