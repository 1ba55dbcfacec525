"""The peak memory of decoding with a very large lexicon and language model, and of long audio."""

import os
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.generated_lm import generated_arpa
from dist_train.benchmarks.processes import Usage, dist_train
from dist_train.benchmarks.recordings import write_recording
from dist_train.benchmarks.vocabulary import with_made_up_words
from dist_train.common.names import MODEL_FOLDER
from dist_train.common.storage import write_text
from dist_train.config.shipped import MAIN_JOB, shipped_job
from dist_train.corpus.lexicon import Lexicon
from dist_train.models.gmm.model import GmmHmm, flat_start
from dist_train.tasks.recognition.recognizer import Recognizer

WORDS, LONGER_NGRAMS = 200_000, (3_000_000, 4_000_000, 2_800_000)
SHORT_SECONDS, LONG_SECONDS, FLAT_BEAM = 5, 1800, 16.0
OPTIONS = ["--set=corpus.lexicon=lexicon.txt", "--set=corpus.language_model=lm.arpa", "--out=out"]
OPTIONS += ["--set=stages.ml.score=false", "--set=stages.mmi.iterations=0", "--workers=0"]


def search_memory(bench: Bench) -> list[Measurement]:
    """Measure whole commands. The job's cache is empty, so it compiles the decoding network."""
    subject, corpus = bench.subject, f"--set=corpus.path={bench.corpus}"
    test, rate = subject.corpus.sets["test"], subject.job.frontend.sample_rate
    with bench.scratch() as folder, mock.patch.dict(os.environ, XDG_CACHE_HOME=str(folder)):
        words = _write_lexicon(subject.corpus.lexicon, folder / "lexicon.txt")
        generated_arpa(folder / "lm.arpa", words, LONGER_NGRAMS, seed=0)
        job = dist_train("run", shipped_job(MAIN_JOB), *OPTIONS, corpus, folder=folder)

        trained = folder / "out" / "mmi" / MODEL_FOLDER
        _flattened(Recognizer.load(trained)).save(flat := folder / "flat")
        short, long = folder / "short.wav", folder / "long.wav"
        write_recording(short, test, rate, SHORT_SECONDS)
        write_recording(long, test, rate, LONG_SECONDS)
        _decode(trained, short)  # compiles the kernels, once for each installation
        least = _decode(trained, short).peak_gib
        others = {"a trained model": _decode(trained, long), "a flat model": _decode(flat, long)}
    rows = [_row("200,000 words and 10 million n-grams: a job that prunes and rescores", job, 0, 6)]
    work = "30 minutes under {}, above a short file"
    return rows + [_row(work.format(name), used, least, 0.5) for name, used in others.items()]


def _row(work: str, used: Usage, less: float, target: float) -> Measurement:
    details = {"seconds": used.seconds, "peak_gib": used.peak_gib}
    return Measurement(work, used.peak_gib - less, "GiB", target, at_most=True, details=details)


def _decode(model: Path, audio: Path) -> Usage:
    return dist_train("decode", model, audio, "--format=json")


def _write_lexicon(lexicon: Lexicon, path: Path) -> list[str]:
    entries = with_made_up_words(lexicon, WORDS, np.random.default_rng(0)).pronunciations.items()
    write_text(path, "".join(f"{word} {' '.join(way)}\n" for word, ways in entries for way in ways))
    return [word for word, _ in entries]


def _flattened(recognizer: Recognizer) -> Recognizer:
    """A copy of the recognizer whose states all score alike, so that the beam is always full."""
    model = recognizer.model
    assert isinstance(model, GmmHmm)
    flat = flat_start(model.topology, model.means.mean(axis=0), model.variances.mean(axis=0), 0.01)
    return replace(recognizer, model=flat, beam=FLAT_BEAM)
