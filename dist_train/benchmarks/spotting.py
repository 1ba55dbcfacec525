"""`dist-train spot` on an hour of audio, with the spotter of the shipped job."""

import json

import soundfile

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.processes import dist_train
from dist_train.benchmarks.recordings import HOUR, write_recording
from dist_train.config.shipped import shipped_job
from dist_train.corpus.reading import read_corpus
from dist_train.stages.registry import load_job

JOB, STAGE = "an4_spotting", "ml"  # the later stages change only the parameters' values


def spotting(bench: Bench) -> list[Measurement]:
    settings = [f"corpus.path={bench.corpus}"]
    job = load_job(shipped_job(JOB), settings)
    corpus, keywords = read_corpus(job.corpus), job.model_dump()["spotting"]["keywords"]
    if not all(map(corpus.lexicon.spellings, keywords)):
        common = corpus.lexicon.words[: len(keywords)]
        job = load_job(shipped_job(JOB), [*settings, f"spotting.keywords={json.dumps(common)}"])
    model = bench.trained(job, STAGE)

    short, long = bench.folder / "minute.wav", bench.folder / "hour.wav"
    write_recording(short, corpus.sets["test"], job.frontend.sample_rate, 60)
    write_recording(long, corpus.sets["test"], job.frontend.sample_rate, HOUR)
    dist_train("spot", model, short)  # compiles the kernels, once for each installation
    used = dist_train("spot", model, long)
    seconds = soundfile.info(long).duration
    details = {"audio_seconds": seconds, "seconds": used.seconds}
    details["detections"] = used.output.count("\n")
    speed = seconds / used.seconds
    return [
        Measurement("spotting in an hour, one core", speed, "× real time", 500, details=details),
        Measurement("its peak memory", used.peak_gib, "GiB", 1, at_most=True),
    ]
