import numpy as np
import pytest
import scipy.fft
import torch

from dist_train.frontend.cepstra import FrontEnd, with_deltas
from dist_train.frontend.settings import FrontEndSettings
from dist_train.frontend.spectra import power_spectra

NOISE = torch.from_numpy(np.random.default_rng(0).normal(0, 0.1, 4000).astype(np.float32))


def features(signals, **changes):
    settings = FrontEndSettings(**changes)
    return FrontEnd(settings)([power_spectra(each, settings, "id") for each in signals])


def test_a_frame_agrees_with_the_textbook_steps():
    frame = 32768 * NOISE[3 * 160 :][:400].double().numpy()
    frame = frame - frame.mean()
    frame = np.append(0.03 * frame[0], frame[1:] - 0.97 * frame[:-1]) * np.hamming(400)
    power = np.abs(np.fft.rfft(frame, 512)) ** 2
    mels = 2595 * np.log10(1 + np.append(np.arange(257) * 16000 / 512, [20, 8000]) / 700)
    edges = np.linspace(*mels[-2:], 28)
    energies = [np.interp(mels[:-2], edges[i : i + 3], [0, 1, 0]) @ power for i in range(26)]
    expected = scipy.fft.dct(np.log(energies), norm="ortho")[:13]

    (found,) = features([NOISE], normalise="none")
    assert found.shape == (1 + (4000 - 400) // 160, 39)
    np.testing.assert_allclose(found[3, :13], expected, atol=1e-3)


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


def test_dither_depends_on_the_utterance_alone():
    settings = FrontEndSettings(dither=1.0)
    first, other, again = (power_spectra(torch.zeros(800), settings, key) for key in "aba")
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_gradients_flow_through_normalisation_and_deltas():
    settings = FrontEndSettings(frame_ms=2, filters=4, cepstra=3, normalise_variance=True)
    front_end = FrontEnd(settings).double()
    spectra = torch.from_numpy(np.random.default_rng(0).uniform(1, 5, (6, 17))).requires_grad_()
    assert torch.autograd.gradcheck(lambda each: front_end([each])[0], spectra)
