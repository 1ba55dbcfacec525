"""From samples in memory to cepstra, on one core."""

from functools import partial

import numpy as np

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.peers import kaldi_native_fbank
from dist_train.benchmarks.timing import race, seconds_of, timed
from dist_train.corpus.audio import decode_audio, fetch
from dist_train.frontend.extraction import Extractor

PEER = "kaldi-native-fbank"
MOST_DIFFERENT = 0.01  # on average, in cepstra that range over tens


def features(bench: Bench) -> list[Measurement]:
    if not kaldi_native_fbank.INSTALLED:
        return [Measurement("features", None, f"× {PEER}", 2)]
    settings, extractor = bench.subject.job.frontend, Extractor(bench.subject.job.frontend)
    train, rate = bench.subject.corpus.sets["train"][::5], settings.sample_rate
    decoded = (decode_audio(fetch(u.recording), u, rate, 0, settings.max_seconds) for u in train)
    signals = [block.samples for blocks in decoded for block in blocks]
    ours = partial(timed, lambda: np.concatenate(list(map(extractor.cepstra, signals))))
    best = race({"dist-train": ours, PEER: kaldi_native_fbank.cepstra(signals, settings)})
    difference = float(np.abs(best["dist-train"].answer - best[PEER].answer).mean())
    details = {"seconds": seconds_of(best), "mean_difference": difference}
    details["audio_seconds"] = sum(map(len, signals)) / rate
    ratio, agrees = best[PEER].seconds / best["dist-train"].seconds, difference <= MOST_DIFFERENT
    return [Measurement("features", ratio, f"× {PEER}", 2, details=details, agrees=agrees)]
