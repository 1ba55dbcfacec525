"""From samples in memory to cepstra, on one core."""

from functools import partial

import numpy as np

from dist_train.benchmarks.bench import Bench, Row
from dist_train.benchmarks.peers import kaldi_native_fbank
from dist_train.benchmarks.timing import race, seconds_of, timed
from dist_train.corpus.audio import decode_audio, fetch
from dist_train.frontend.extraction import Extractor

PEER = "kaldi-native-fbank"
MOST_DIFFERENT = 0.01  # on average, in cepstra that range over tens


def features(bench: Bench) -> list[Row]:
    if not kaldi_native_fbank.is_installed():
        return [Row("features", None, f"× {PEER}", 2)]
    settings, extractor = bench.subject.job.frontend, Extractor(bench.subject.job.frontend)
    signals = [
        block.samples
        for u in bench.subject.corpus.sets["train"][::5]
        for block in decode_audio(
            fetch(u.recording), u, settings.sample_rate, 0, settings.max_seconds
        )
    ]
    ours = partial(timed, lambda: np.concatenate(list(map(extractor.cepstra, signals))))
    best = race({"dist-train": ours, PEER: kaldi_native_fbank.cepstra(signals, settings)})
    difference = float(np.abs(best["dist-train"].answer - best[PEER].answer).mean())
    details = {"seconds": seconds_of(best), "mean_difference": difference}
    details["audio_seconds"] = sum(map(len, signals)) / settings.sample_rate
    ratio, agrees = best[PEER].seconds / best["dist-train"].seconds, difference <= MOST_DIFFERENT
    return [Row("features", ratio, f"× {PEER}", 2, details=details, agrees=agrees)]
