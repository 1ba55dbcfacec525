import numpy as np
import pytest
import scipy.fft
import soundfile
import torch

from dist_train.common.errors import Problems
from dist_train.corpus.utterance import Recording, Utterance
from dist_train.frontend.cepstra import FrontEnd, filter_inputs, with_deltas
from dist_train.frontend.extraction import Extractor
from dist_train.frontend.settings import FrontEndSettings

NOISE = torch.from_numpy(np.random.default_rng(0).normal(0, 0.1, 4000).astype(np.float32))


def features(signals, **changes):
    settings = FrontEndSettings(**changes)
    return FrontEnd(settings)([filter_inputs(each, settings) for each in signals])


@pytest.mark.parametrize(("spectrum", "exponent"), [("power", 2), ("magnitude", 1)])
def test_a_frame_agrees_with_the_textbook_steps(spectrum, exponent):
    frame = 32768 * NOISE[3 * 160 :][:400].double().numpy()
    frame = frame - frame.mean()
    frame = np.append(0.03 * frame[0], frame[1:] - 0.97 * frame[:-1]) * np.hamming(400)
    power = np.abs(np.fft.rfft(frame, 512)) ** exponent
    mels = 2595 * np.log10(1 + np.append(np.arange(257) * 16000 / 512, [20, 8000]) / 700)
    edges = np.linspace(*mels[-2:], 28)
    energies = [np.interp(mels[:-2], edges[i : i + 3], [0, 1, 0]) @ power for i in range(26)]
    expected = scipy.fft.dct(np.log(energies), norm="ortho")[:13]

    (found,) = features([NOISE], normalise="none", spectrum=spectrum)
    assert found.shape == (1 + (4000 - 400) // 160, 39)
    np.testing.assert_allclose(found[3, :13], expected, atol=1e-3)


def test_the_usual_spectrum_is_no_part_of_a_stored_key():
    assert "spectrum" not in FrontEndSettings(spectrum="power").model_dump()
    other = FrontEndSettings(spectrum="magnitude")
    assert FrontEndSettings(**other.model_dump()) == other != FrontEndSettings()


def test_deltas_are_slopes():
    time = torch.arange(20.0)[:, None]
    found = with_deltas(time**2, [len(time)], orders=2, window=2)
    np.testing.assert_allclose(found[4:-4, 1], 2 * time[4:-4, 0], rtol=1e-5)
    np.testing.assert_allclose(found[4:-4, 2], 2, rtol=1e-4)
    assert found[0, 1] == pytest.approx((1 * 1 + 2 * 4) / 10)  # the first frame is repeated


def test_utterances_given_together_share_their_normalisation():
    quiet, loud = features([NOISE, 10 * NOISE], normalise="speaker", normalise_variance=True)
    both = torch.cat((quiet, loud))[:, :13]
    np.testing.assert_allclose(both.mean(dim=0), 0, atol=1e-4)
    np.testing.assert_allclose(both.std(dim=0, correction=0), 1, atol=1e-4)
    assert quiet[:, 0].mean() < -0.9
    np.testing.assert_allclose(features([NOISE])[0], features([10 * NOISE])[0], atol=1e-3)


def test_digital_silence_gives_finite_features():
    assert features([torch.zeros(400)], normalise_variance=True)[0].isfinite().all()


def extracted(folder, signals, **changes):
    for key, samples in signals.items():
        soundfile.write(folder / f"{key}.wav", samples, 16000, "FLOAT")
    group = [Utterance(key, "", Recording(folder / f"{key}.wav")) for key in signals]
    return [row.features for row in Extractor(FrontEndSettings(**changes)).rows(group, Problems())]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"spectrum": "magnitude"},
        {"normalise": "none", "deltas": 0, "c0": False, "preemphasis": 0, "frame_ms": 32},
        {"normalise_variance": True, "deltas": 3, "delta_window": 3, "shift_ms": 1},
    ],
)
def test_the_compiled_front_end_agrees_with_the_differentiable_one(tmp_path, changes):
    signals = {"long": NOISE + 0.3, "one frame": 5 * NOISE[:512], "hush": 0 * NOISE}
    pairs = extracted(tmp_path, signals, **changes), features(signals.values(), **changes)
    for found, expected in zip(*pairs, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3)


def test_dither_depends_on_the_utterance_alone(tmp_path):
    dithered, hush = {"dither": 1.0, "normalise": "none"}, np.zeros(800)
    first, other = extracted(tmp_path, {"a": hush, "b": hush}, **dithered)
    np.testing.assert_array_equal(other, *extracted(tmp_path, {"b": hush}, **dithered))
    assert (first != other).all()


def test_gradients_flow_through_normalisation_and_deltas():
    settings = FrontEndSettings(frame_ms=2, filters=4, cepstra=3, normalise_variance=True)
    front_end = FrontEnd(settings).double()
    spectra = torch.from_numpy(np.random.default_rng(0).uniform(1, 5, (6, 17))).requires_grad_()
    assert torch.autograd.gradcheck(lambda each: front_end([each])[0], spectra)
