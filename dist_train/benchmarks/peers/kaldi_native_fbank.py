"""Kaldi's MFCC code as a Python package."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from dist_train.benchmarks.timing import Pass, Side, timed
from dist_train.common.arrays import Features
from dist_train.frontend.settings import FULL_SCALE, FrontEndSettings

NO_SECOND_FRAME_MS = 1e6
INSTALLED = find_spec("kaldi_native_fbank") is not None


def cepstra(signals: Sequence[Features], settings: FrontEndSettings) -> Side:
    import kaldi_native_fbank as kaldi

    lists = [(FULL_SCALE * each).tolist() for each in signals]

    def computers(shift_ms: float) -> list[Any]:
        options = kaldi.MfccOptions()
        options.use_energy, options.cepstral_lifter = False, 0
        options.num_ceps, options.mel_opts.num_bins = settings.cepstra, settings.filters
        framing = options.frame_opts
        framing.samp_freq, framing.frame_shift_ms = settings.sample_rate, shift_ms
        framing.window_type, framing.dither = "hamming", 0
        made = [kaldi.OnlineMfcc(options) for _ in lists]
        for computer, samples in zip(made, lists, strict=True):
            computer.accept_waveform(settings.sample_rate, samples)
        return made

    def compute() -> Pass:
        seconds, made = timed(lambda: computers(settings.shift_ms))
        converting = timed(lambda: computers(NO_SECOND_FRAME_MS)).seconds  # from Python's lists
        frames = [each.get_frame(t) for each in made for t in range(each.num_frames_ready)]
        return Pass(seconds - converting, np.array(frames))

    return compute
