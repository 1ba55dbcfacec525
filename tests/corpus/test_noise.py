"""Mixing noise into a corpus. Speech and noise here are synthetic tones."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from dist_train.corpus.noise import excerpt, shared_out
from dist_train.corpus.reading import read_layout
from dist_train.corpus.settings import CorpusSettings
from tests.builders import seeds
from tests.cli.invoking import invoke, output, refusal

SETS = ["train"] * 4 + ["dev", "test"]


def tone(hertz, samples, rate, level=0.2):
    return level * np.sin(2 * np.pi * hertz * np.arange(samples) / rate)


@pytest.fixture
def folder(tmp_path):
    """A corpus at 8 kHz, and shorter noise at 16 kHz, each file of which is named by its pitch."""
    rows = ["path,label,set"]
    for index, split in enumerate(SETS):
        soundfile.write(
            tmp_path / f"s{index}_a.wav", tone(300, 800, 8000, 0.16 * (1 + index)), 8000
        )
        rows.append(f"s{index}_a.wav,={index % 2} x,{split}")
    (tmp_path / "labels.csv").write_text("\n".join(rows))
    for kind, first in (("hum", 1000), ("whine", 2000)):
        (tmp_path / "noise" / kind).mkdir(parents=True)
        for hertz in range(first, first + 600, 100):
            soundfile.write(tmp_path / f"noise/{kind}/{hertz}.flac", tone(hertz, 800, 16000), 16000)
    return tmp_path


def arguments(folder, out="out", snr=6):
    return "mix", folder, folder / "noise", "--out", folder / out, "--snr", snr


def manifest(folder):
    return list(map(json.loads, (folder / "manifest.jsonl").read_text().splitlines()))


def test_each_utterance_gets_its_noise_at_the_ratio_and_none_is_clipped(folder):
    output(*arguments(folder))
    rows = manifest(folder / "out")
    assert sorted(row["set"] for row in rows) == sorted(SETS)
    for row in rows:
        samples, rate = soundfile.read(folder / "out" / row["path"])
        powers = np.abs(np.fft.rfft(samples)) ** 2  # 10 Hz a bin
        speech, powers[30] = powers[30], 0
        assert (rate, len(samples), 10 * powers.argmax()) == (
            8000,
            800,
            int(Path(row["noise"]).stem),
        )
        assert 10 * np.log10(speech / powers.sum()) == pytest.approx(6, abs=0.05)


def test_the_copy_is_the_same_corpus_and_a_clean_set_has_the_same_samples(folder):
    output(*arguments(folder), "--clean=train", r"--set=corpus.speaker_pattern=(s\d)_")
    before, after = (read_layout(CorpusSettings(path=each)) for each in (folder, folder / "out"))
    assert after.has_labels
    for split, utterances in before.sets.items():
        for old, new in zip(utterances, after.sets[split], strict=True):
            assert (new.id, new.speaker, new.words) == (old.id, old.id[:2], old.words)
            samples = (soundfile.read(each.recording.path)[0] for each in (old, new))
            assert np.array_equal(*samples) == (split == "train")


def test_the_seed_alone_decides_the_noise(folder):
    def written(out, *options):
        output(*arguments(folder, f".{out}"), *options)
        return [path.read_bytes() for path in sorted((folder / f".{out}").glob("test/*"))]

    assert written("a") == written("b", "--clean=train") != written("c", "--seed=1")


def test_splits_share_no_noise_and_each_has_every_kind(folder):
    (folder / "noise/hum/again").symlink_to(folder / "noise")
    shares = shared_out(folder / "noise", {"train": 40, "dev": 10, "test": 10})
    assert [[int(path.stem) for path in own] for own in shares.values()] == [
        [1000, 2000, 1100, 2100, 1200, 2200, 1300, 2300],
        [1400, 2400],
        [1500, 2500],
    ]
    uneven = shared_out(folder / "noise", {"train": 10**6, "dev": 1, "test": 1})
    assert list(map(len, uneven.values())) == [10, 1, 1]


@given(seeds, st.integers(1, 300))
def test_an_excerpt_is_a_stretch_of_the_loop_and_never_a_pause(seed, length):
    noise = np.concatenate([np.zeros(90), np.arange(1.0, 11)])
    found = excerpt(noise, length, np.random.default_rng(seed))
    assert any(np.array_equal(found, np.resize(np.roll(noise, n), length)) for n in range(100))
    assert np.mean(found**2) >= 0.499 * np.mean(noise**2)


def test_unusable_speech_is_left_out(folder, caplog):
    (folder / "s0_a.wav").write_text("no audio")
    assert "Wrote 5 utterances" in output(*arguments(folder))
    assert "s0_a is left out: its audio is not readable" in caplog.text


def test_what_cannot_be_mixed_is_refused_and_nothing_is_written(folder):
    def problem(*given):
        return refusal(*given)[1][0]

    assert "is in the way" in problem(*arguments(folder, "noise"))
    assert "no set" in problem(*arguments(folder), *(f"--clean={each}" for each in SETS))
    assert invoke(*arguments(folder, snr="nan")).exit_code == 2
    soundfile.write(folder / "noise/hum/1000.flac", np.zeros(100), 16000)
    assert "1000.flac: is silent" in problem(*arguments(folder))
    (folder / "noise/hum/1000.flac").write_text("no audio")
    assert "1000.flac: is not readable audio" in problem(*arguments(folder))
    for path in sorted(folder.glob("noise/*/*"))[2:]:
        path.unlink()
    assert "has 2 audio files, and needs one for each" in problem(*arguments(folder))
    assert not [*folder.glob("*out*")]
