"""Long audio goes through in blocks: with the features of the whole, and in little memory."""

import tracemalloc

import numpy as np
import pytest
import soundfile

from dist_train.common.errors import Problems
from dist_train.corpus import audio
from dist_train.corpus.utterance import Recording, Utterance
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.filterbank import first_filterbank
from dist_train.frontend.settings import FrontEndSettings
from dist_train.models import transforms
from dist_train.models.gmm.fmllr import Fmllr, FmllrSettings
from dist_train.models.topology import monophones
from tests.builders import random_model


def noise(seconds, rate):
    return np.random.default_rng(0).normal(0, 0.1, (round(seconds * rate), 2))


def row(path, settings, learned=None, **segment):
    utterance = Utterance("a", "a", Recording(path), **segment)
    return Extractor(settings.without_length_limit()).rows([utterance], Problems(), learned)[0]


def in_blocks(monkeypatch):
    monkeypatch.setattr(audio, "WHOLE_SECONDS", 1)
    monkeypatch.setattr(audio, "BLOCK_SECONDS", 1)


@pytest.mark.parametrize(
    ("name", "rate", "changes", "segment"),
    [
        ("a.wav", 16000, {"dither": 100}, {"end": 3}),
        ("a.wav", 16000, {"shift_ms": 70}, {"end": 3.001}),
        ("a.wav", 16000, {"shift_ms": 1500}, {}),
        ("a.flac", 44100, {"channel": 1}, {"start": 0.3, "end": 4.1}),
        ("a.wav", 22050, {}, {"speed": 1.1}),
        ("a.mp3", 44100, {}, {}),
        ("a.ogg", 16000, {}, {}),
    ],
)
def test_blocks_give_the_features_of_the_whole(name, rate, changes, segment, tmp_path, monkeypatch):
    soundfile.write(path := tmp_path / name, noise(4.7, rate), rate)
    whole = row(path, settings := FrontEndSettings(**changes), **segment)
    in_blocks(monkeypatch)
    found = row(path, settings, **segment)
    assert (found.source_rate, found.problem) == (rate, None)
    np.testing.assert_allclose(found.features, whole.features, atol=1e-4)


def test_each_learned_bank_goes_in_blocks_too(tmp_path, monkeypatch):
    soundfile.write(path := tmp_path / "a.wav", noise(3.5, 16000), 16000)
    banks = first_filterbank(settings := FrontEndSettings()) ** np.array([1, 2])[:, None, None]
    expected = [row(path, settings.with_weights(bank)).features for bank in banks]
    in_blocks(monkeypatch)
    np.testing.assert_allclose(row(path, settings, banks).features, expected, atol=1e-4)


def test_a_fault_in_a_late_block_makes_the_utterance_unusable(tmp_path, monkeypatch):
    samples = np.vstack((noise(3.5, 16000), [np.nan, 0]))
    soundfile.write(path := tmp_path / "a.wav", samples, 16000, "FLOAT")
    in_blocks(monkeypatch)
    assert row(path, FrontEndSettings()).problem == "has samples that are not finite"


def test_splicing_reaches_across_blocks(monkeypatch):
    random = np.random.default_rng(0)
    features, matrix = random.normal(size=(23, 4)), random.normal(size=(3, 15))
    expected = transforms.with_one(transforms.spliced(features[:, :2], 3)) @ matrix.T
    monkeypatch.setattr(transforms, "FRAMES_AT_ONCE", 5)
    np.testing.assert_allclose(transforms.Transform(matrix, 3).apply(features), expected)


def test_half_an_hour_takes_little_memory(tmp_path):
    rate, minute = 22050, noise(60, 22050)
    with soundfile.SoundFile(path := tmp_path / "a.wav", "w", rate, 2, "PCM_U8") as file:
        for _ in range(30):
            file.write(minute)
    lda = transforms.Transform(np.random.default_rng(0).normal(size=(40, 13 * 9 + 1)), 4)
    model = random_model(monophones([3, 1], silence=1), dimensions=40)
    fmllr = Fmllr(model, FmllrSettings(iterations=1))

    def adapted(**segment):
        features = lda.apply(row(path, FrontEndSettings(), **segment).features)
        return fmllr.estimate([(features, np.zeros(len(features), np.int64))]).apply(features)

    adapted(end=1)  # compiles the kernels
    tracemalloc.start()
    try:
        features = adapted()
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert features.shape == (179_998, 40)
    assert held < 1.1 * features.nbytes
    assert peak < 120 * 2**20
