"""Writes a small example of every stored format: python -m tests.formats.make FOLDER.

When a format's version rises, make a new folder beside the others. Never make an old one again:
it stands for what users have stored. The speech is synthetic.
"""

import json
import os
import shutil
import sqlite3
import sys
from contextlib import chdir, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import soundfile

from dist_train.corpus.synthetic import write_synthetic_corpus
from dist_train.experiments.run import run_job
from dist_train.experiments.sweeps.file import load_sweep
from dist_train.experiments.sweeps.running import run_sweep
from dist_train.frontend.settings import FrontEndSettings
from dist_train.stages.registry import load_job
from dist_train.tasks.recognition import grammar_files
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.builders import SMALL
from tests.experiments.jobs import ADAPTED_JOB, predicted
from tests.layouts import features, read, write_lines

FEW = ["frontend.cepstra=6", "frontend.deltas=1", "store=store"]
SELDOM = ["stages.mono.score=false", "stages.pmce.dev_every=2"]  # for scores that are null
JOBS = {  # the stages that are kept, and what they need
    "adapted": (["sat", "pmce"], [*FEW, *SELDOM, "stages.tri.lda.dimensions=8"]),
    "detectors": (["means"], ["store=store"]),
    "words": (["me", "word_specific"], FEW),
    "classifier": (["shapes"], ["store=store", "corpus.path=labels.csv"]),
}
LEFT_OUT = shutil.ignore_patterns("*.png", "*.csv", "train.*", "dev.*", "detectors")


def make(folder):
    write_synthetic_corpus(Path("synthetic"), speakers=8, utterances_each=6)
    corpus, audio = read(Path("synthetic")), folder / "speech.flac"
    soundfile.write(audio, *soundfile.read(corpus.sets["test"][0].recording.path))
    rows = (f"{u.recording.path},{u.words[0][0]}" for u in corpus.sets["train"])
    write_lines(Path("labels.csv"), rows)
    heard = {}
    for name, (kept, changes) in JOBS.items():
        run_job(load_job(ADAPTED_JOB.with_stem(name), changes), Path(name), workers=0)
        for stage in kept:
            shutil.copytree(Path(name, stage), folder / name / stage, ignore=LEFT_OUT)
            found = predicted(folder / name / stage / "model", [audio])
            heard[f"{name}/{stage}"] = found.to_dict("records")[0]
    for name in ("results.json", "job.json"):
        shutil.copy(Path("adapted", name), folder / "adapted")
    shutil.copy(min(Path("adapted/_lattices").rglob("*.arrow")), folder / "lattices.arrow")
    with mock.patch.object(grammar_files, "LARGEST_AS_TEXT", 0):  # so its language model is arrays
        Recognizer.load(Path("adapted/pmce/model")).save(folder / "arrays/model")
    heard["arrays"] = predicted(folder / "adapted/pmce/model", [audio]).to_dict("records")[0]
    shutil.copy("adapted/pmce/model/MLmodel", folder / "arrays/model")
    (folder / "heard.json").write_text(json.dumps(heard))
    features(corpus.sets["test"][:1], folder / "store", FrontEndSettings(cepstra=4, deltas=0))

    sweep = load_sweep(
        Path("sweeps/e_and_tau"), [*SMALL, *FEW, "corpus.path=synthetic", "trials=3"]
    )
    run_sweep(sweep, Path("sweep"), workers=0)
    with closing(sqlite3.connect("sweep/study.db")) as study:
        write_lines(folder / "sweep/study.sql", study.iterdump())
    shutil.copy("sweep/sweep.json", folder / "sweep")


if __name__ == "__main__":
    (target := Path(sys.argv[1]).absolute()).mkdir()
    os.environ["MLFLOW_TRACKING_URI"] = ""
    with TemporaryDirectory() as scratch, chdir(scratch):
        make(target)
