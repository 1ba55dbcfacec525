"""init, run --check and the jobs that come with the package."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from dist_train.config.shipped import shipped_jobs
from dist_train.stages.registry import load_job
from tests.builders import QUICK_JOB, edit
from tests.cli.invoking import output, refusal
from tests.layouts import LAYOUTS, read, rewrite, write_lines

BRIEF = ["--set=stages.mmi.iterations=1", "--set=stages.ml.optimizer.gaussians=60", "--workers=0"]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")


def stages(name):
    return json.loads(Path("runs", name, "results.json").read_text())["stages"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_init_writes_a_valid_job_for_each_layout(layout, synthetic, tmp_path):
    assert "42 for train, 6 for test" in output(
        "init", rewrite(synthetic, layout, tmp_path / "my é")
    )
    assert "It would train: ml, mmi" in output("run", "my é.toml", "--check", "--workers=0")
    assert "exists" in refusal("init", tmp_path / "my é")[1][0]


def test_a_corpus_without_a_lexicon_trains_on_letters(synthetic, tmp_path):
    (corpus := rewrite(synthetic, "txt", tmp_path / "mine")).joinpath("synthetic.dic").unlink()
    assert "train" in output("prepare", corpus, "--out=store", "--workers=0")
    assert "spelled by their letters" in output("init", corpus)
    output("run", "mine.toml", *BRIEF)
    assert stages("mine")["mmi"]["test"]["wer"] < 40


def test_a_model_of_archived_features_decodes_archives_only(synthetic, tmp_path):
    output("init", corpus := rewrite(synthetic, "archives", tmp_path / "mine"))
    output("run", "mine.toml", *BRIEF)
    output("run", "mine.toml", *BRIEF, f"--set=corpus.path={synthetic}", "--out=runs/audio")
    of_audio = stages("audio")["ml"]["objective"]
    assert stages("mine")["ml"]["objective"] == pytest.approx(of_audio, abs=1e-3)
    expected = (tmp_path / "here/runs/mine/mmi/test.hyp.trn").read_text()
    for name in ("feats.scp", "cepstra.ark"):
        assert output("decode", "runs/mine/mmi/model", corpus / "data/test" / name) == expected
    audio = synthetic / "wav/speaker00/speaker00-00.wav"
    assert "takes Kaldi features" in refusal("decode", "runs/mine/mmi/model", audio)[1][0]
    speeds = refusal("run", "mine.toml", "--set=corpus.speeds=[0.9]")
    assert "audio is needed for corpus.speeds" in speeds[1][0]


def test_labelled_clips_get_a_classifier(synthetic, tmp_path):
    rows = (f"{u.recording.path},{len(u.words) > 3}" for u in read(synthetic).sets["train"])
    write_lines(tmp_path / "clips.csv", ["path,label", *rows])
    assert "No speakers are named" in output("init", tmp_path / "clips.csv")
    output("run", "clips.toml", "--workers=0", "--set=stages.mce.iterations=1")
    assert list(stages("clips")) == ["kmeans", "mce"]


def test_constant_features_get_a_warning_and_a_finite_model(corpus_copy, caplog):
    for path in corpus_copy.rglob("*.wav"):
        soundfile.write(path, np.zeros(soundfile.info(path).frames), 16000)
    short = "--set=stages.ml.iterations=5", "--set=stages.ml.optimizer.split_until=5"
    output("run", "an4_quick", f"--set=corpus.path={corpus_copy}", *BRIEF, *short)
    assert "features are constant" in caplog.text
    with np.load("runs/an4_quick/mmi/model/parameters.npz") as model:
        assert all(np.isfinite(model[name]).all() for name in ("means", "weights"))
        assert model["variances"].min() > 0


def test_a_check_reads_the_audio_and_trains_nothing(corpus_copy, tmp_path):
    check = "run", "an4_quick", "--check", "--workers=0", f"--set=corpus.path={corpus_copy}"
    (corpus_copy / "wav/speaker01/speaker01-00.wav").write_bytes(b"")
    assert "are valid" in output(*check)
    assert [path.name for path in (tmp_path / "here").rglob("*.*")] == ["skipped.tsv"]
    assert "max_skipped_share" in refusal(*check, "--set=corpus.max_skipped_share=0")[1][0]
    edit(corpus_copy / "etc/synthetic_train.transcription", "(", "XYZZY (")
    assert "transcription:1: 'XYZZY' is not in the lexicon" in refusal(*check)[1][0]


def test_mixed_rates_are_resampled_and_upsampling_gets_a_warning(corpus_copy, caplog):
    check = "run", "an4_quick", "--check", "--workers=0", f"--set=corpus.path={corpus_copy}"
    expected = output(*check)
    for path, rate in zip(sorted(corpus_copy.rglob("*.wav")), (8000, 48000), strict=False):
        soundfile.write(path, soxr.resample(soundfile.read(path)[0], 16000, rate), rate)
    assert output(*check) == expected  # the frames of each set
    assert "1 utterances are upsampled from as low as 8000 Hz" in caplog.text


def test_the_jobs_come_with_the_package_and_a_file_comes_first():
    assert set(shipped_jobs()) <= set(output("jobs").split())
    assert tomllib.loads(output("jobs", "an4_quick")) == tomllib.loads(QUICK_JOB.read_text())
    assert "did you mean 'an4_quick'" in refusal("run", "an4_qick")[1][0]
    path = Path("jobs/an4_quick.toml")
    assert load_job(path) == load_job(QUICK_JOB)
    path.parent.mkdir()
    shutil.copy(QUICK_JOB.with_name("an4_best.toml"), path)
    assert "final" in load_job(path).stages


def test_the_demo_ends_in_a_comparison_and_leaves_another_corpus_alone():
    output("synthesize", "data/synthetic")
    printed = output("demo", "--workers=0")
    assert len(list(Path("data/synthetic/wav").iterdir())) == 20
    errors = {name: stage["test"]["wer"] for name, stage in stages("demo").items()}
    assert list(errors) == ["ml", "mmi", "mpe", "mce"]
    assert 5 <= errors["ml"] < 25
    assert errors["mpe"] < errors["ml"]
    assert output("compare", "runs/demo") in printed
    assert "`dist-train ui`" in printed.splitlines()[-1]
