"""Signal features that need no trained model: energy ratios and voicing."""

import numpy as np
from scipy import fft

from dist_train.common.arrays import Features, Floats
from dist_train.frontend.settings import ENERGY_FLOOR, FrontEndSettings

LOW_HZ, HIGH_HZ = 400.0, 2500.0  # nasals lie below the first, fricatives above the second
PITCH_HZ, VOICED_HZ = (80.0, 400.0), 1200.0


def signal_cues(spectra: Features, settings: FrontEndSettings) -> Floats:
    """[frames, 4]: the log shares of low and of high energy, voicing, and log relative energy."""
    power, rate = spectra.astype(np.float64) + ENERGY_FLOOR, settings.sample_rate
    hertz, total = fft.rfftfreq(settings.fft_size, 1 / rate), power.sum(axis=1)
    high = hertz >= min(HIGH_HZ, 0.4 * rate)
    ratios = np.column_stack((power[:, hertz < LOW_HZ].sum(axis=1), power[:, high].sum(axis=1)))
    # Voicing is the autocorrelation's peak at a pitch's lag, in the band of the first formants.
    correlation = fft.irfft(power * (hertz < VOICED_HZ))
    shortest, longest = (min(int(rate / f), settings.fft_size // 2) for f in PITCH_HZ[::-1])
    voicing = correlation[:, shortest : longest + 1].max(axis=1) / correlation[:, 0]
    return np.column_stack((np.log(ratios / total[:, None]), voicing, np.log(total / total.max())))
