"""Jobs of detection-based recognition, and decoding with their models."""

import json
import shutil
from itertools import pairwise

import numpy as np
import pytest
import soundfile

from dist_train.common.errors import UserError
from dist_train.corpus.reading import read_corpus
from dist_train.corpus.synthetic import LEXICON, RATE, _speak
from dist_train.experiments.run import run_job
from dist_train.stages.registry import load_job
from tests.builders import QUICK_JOB, assert_same_model
from tests.cli.invoking import output
from tests.experiments.jobs import audio_of, transcripts, word_job

LADDER = ["detectors", "duration", "attributes", "signal", "word_specific"]


@pytest.fixture(scope="module")
def finished(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("word_detectors")
    return out, run_job(word_job(synthetic, LADDER[-1]), out, workers=0)["stages"]


def test_pruning_only_removes_and_the_chain_removes_mostly_false_alarms(finished):
    ladder = [finished[1][name]["test"] for name in LADDER]
    for before, after in pairwise(ladder):
        assert after["false_alarms"] <= before["false_alarms"]
        assert after["misses"] >= before["misses"]
    first, last = ladder[0], ladder[-1]
    assert (
        first["false_alarms"] - last["false_alarms"] > 5 * (last["misses"] - first["misses"]) >= 0
    )


@pytest.mark.parametrize("stage", ["detectors", "word_specific"])
def test_decode_gives_the_runs_words_first_among_the_k_best(finished, synthetic, stage):
    folder = finished[0] / stage
    audio = audio_of(synthetic, folder / "test.ref.trn")
    printed = output("decode", folder / "model", *audio, "--format=json", "--n-best=3")
    lines = [json.loads(line) for line in printed.splitlines()]
    assert {e["id"]: e["text"].split() for e in lines} == transcripts(folder / "test.hyp.trn")
    for each in lines:
        scores = [one["score"] for one in each["n_best"]]
        assert (each["n_best"][0]["text"], scores) == (each["text"], sorted(scores, reverse=True))


def test_a_resumed_chain_ends_the_same_and_a_step_works_alone(finished, synthetic, tmp_path):
    out = shutil.copytree(finished[0], tmp_path / "out")
    shutil.rmtree(out / LADDER[-1])
    last = run_job(word_job(synthetic, LADDER[-1]), out, workers=0)["stages"][LADDER[-1]]
    assert all(last[key] == finished[1][LADDER[-1]][key] for key in ("tuned", "train", "test"))
    job = word_job(synthetic, "signal", "stages.signal.start=detectors")
    stages = run_job(job, out, workers=0)["stages"]
    assert stages["signal"]["train"]["false_alarms"] < stages["detectors"]["train"]["false_alarms"]


def test_a_job_starts_from_another_runs_model(finished, synthetic, tmp_path):
    model = finished[0] / "mono/model"
    loading = [f"model.load={model}", "stages.mono.iterations=0"]
    stages = run_job(word_job(synthetic, "mono", *loading), tmp_path, workers=0)["stages"]
    assert_same_model(tmp_path / "mono/model", model)
    assert stages["mono"]["test"] == finished[1]["mono"]["test"]
    with pytest.raises(UserError, match=r"frontend\.cepstra: should be as in the loaded model"):
        run_job(word_job(synthetic, "mono", *loading, "frontend.cepstra=5"), tmp_path, workers=0)


def write_tidigits_tree(folder):
    """Synthetic words stand in for the digits."""
    random = np.random.default_rng(0)
    sounds = dict(zip("123456789OZ", (ways[0].split() for ways in LEXICON.values()), strict=False))
    speakers = [
        f"TRAIN/{group}/{name}" for group in ("MAN", "WOMAN") for name in ("AE", "BD", "CB")
    ]
    for speaker in (*speakers, "TEST/MAN/AH", "TEST/WOMAN/AK", "TEST/BOY/BG"):
        (own := folder / "TIDIGITS" / speaker).mkdir(parents=True)
        voice = random.uniform((90, 0.9, 0.95), (220, 1.2, 1.05))
        strings = ("".join(random.choice(list(sounds), 3)) for _ in range(4))
        for name in (*sounds, *strings):
            phones = ["SIL", *(phone for mark in name for phone in sounds[mark]), "SIL"]
            samples = _speak(phones, voice, random)
            soundfile.write(own / f"{name}A.WAV", samples, RATE, "PCM_16", format="NIST")


def test_the_tidigits_job_on_a_generated_tree(tmp_path):
    write_tidigits_tree(corpus := tmp_path / "corpus")
    shrunk = ["stages.conventional.iterations=8", "stages.conventional.optimizer.gaussians=0"]
    path = QUICK_JOB.with_name("tidigits_detection_asr.toml")
    job = load_job(path, [f"corpus.path={corpus}", *shrunk])
    stages = run_job(job, tmp_path / "out", workers=0)["stages"]
    said = transcripts(tmp_path / "out/detectors/test.ref.trn")
    assert (len(said), said["man_ah_za"], said["woman_ak_oa"]) == (30, ["ZERO"], ["OH"])
    assert stages["conventional"]["states"] == 11 * 12 + 3
    assert stages["detectors"]["test"]["wer"] < 50

    shutil.copy(corpus / "TIDIGITS/TEST/MAN/AH/1A.WAV", corpus / "TIDIGITS/TEST/MAN/AH/NOTES.WAV")
    with pytest.raises(UserError, match=r"NOTES\.WAV: is not named by its digits"):
        read_corpus(job.corpus)
