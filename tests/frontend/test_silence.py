"""Silent audio gets a warning, and outside a job a silent channel gives way to one with sound."""

import numpy as np
import pytest
import soundfile

from dist_train.common.errors import Problems
from dist_train.corpus.utterance import Recording, Utterance
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.settings import FrontEndSettings
from tests.cli.invoking import output
from tests.sounds import RATE, sweep

TONE = sweep(1)
HISS = np.random.default_rng(0).normal(size=len(TONE))


def row(path, *channels, for_job=False):
    soundfile.write(path, np.column_stack(channels), RATE)
    extractor = Extractor(FrontEndSettings(), for_job)
    return extractor.rows([Utterance("a", "a", Recording(path))], Problems())[0]


@pytest.mark.parametrize(
    ("channels", "warning"),
    [
        ((0 * TONE, TONE), "is silent in channel 0, but not in channel 1"),
        ((0.01 + 3e-4 * HISS, 0 * TONE, TONE), "is silent in channel 0, but not in channel 2"),
        ((0 * TONE,), "is silent"),
        ((2e-5 * HISS, 0 * TONE), "is silent"),
        ((TONE, 0 * TONE), None),
        ((TONE / 10, TONE), None),
        ((TONE / 500,), None),
    ],
)
def test_what_counts_as_silent(channels, warning, tmp_path):
    assert row(tmp_path / "a.wav", *channels, for_job=True).warning == warning


def test_outside_a_job_the_channel_with_sound_is_taken(tmp_path, caplog):
    expected = row(tmp_path / "mono.wav", TONE).features
    np.testing.assert_array_equal(row(tmp_path / "right.wav", 0 * TONE, TONE).features, expected)
    row(tmp_path / "none.wav", 0 * TONE)
    assert caplog.messages == [
        f"{tmp_path}/right.wav is silent in channel 0, but not in channel 1, "
        "which is taken instead of the model's frontend.channel",
        f"{tmp_path}/none.wav is silent",
    ]


def test_a_job_warns_even_if_its_features_are_stored(corpus_copy, tmp_path, caplog):
    first, second, third = sorted(corpus_copy.glob("wav/speaker01/*.wav"))[:3]
    for path, gains in ((first, [0, 1]), (second, [0, 1]), (third, [0])):
        soundfile.write(path, np.outer(soundfile.read(path)[0], gains), RATE)
    for _ in range(2):
        caplog.clear()
        output("prepare", corpus_copy, "--out", tmp_path / "store", "--workers=0")
        assert [each for each in caplog.messages if "silent" in each] == [
            f"{first} is silent in channel 0, but not in channel 1, as is 1 more utterance "
            f"({second}); frontend.channel chooses the channel",
            f"{third} is silent",
        ]
