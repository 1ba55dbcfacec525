"""What a wav.scp may name: audio in archives is read, and other forms are told apart."""

import numpy as np
import pytest

from dist_train.common.errors import UserError
from dist_train.corpus import audio
from dist_train.corpus.utterance import Recording
from dist_train.frontend.caching import fill_part
from dist_train.frontend.settings import FrontEndSettings
from tests.layouts import archive_entry, read, write_lines
from tests.sounds import RATE, by_libsndfile, sweep

TONES = {"u": sweep(1), "v": sweep(0.5)}


def as_kaldiio_wraps(samples):
    data = by_libsndfile(samples, "FLAC")
    return b"AUDIO\2" + len(data).to_bytes(2, "little") + data


def write_archive(folder, encode, named):
    """Write a data directory whose wav.scp calls the archive `named`."""
    (folder / "data/format.1").mkdir(parents=True)
    archive, lines = b"", []
    for key, samples in TONES.items():
        archive += f"{key} ".encode()
        lines.append(f"{key} {named}:{len(archive)}")
        archive += encode(samples)
    (folder / "data/format.1/wav.ark").write_bytes(archive)
    write_lines(folder / "wav.scp", lines)
    write_lines(folder / "text", ["u ME", "v YOU"])


def samples_of(utterance):
    return next(audio.decode_audio(None, utterance, RATE, 0, 60)).samples


@pytest.mark.parametrize("encode", [by_libsndfile, as_kaldiio_wraps])
@pytest.mark.parametrize("start", ["dump/raw", "/moved/from/here"])
def test_audio_in_an_archive_is_read(encode, start, tmp_path):
    write_archive(tmp_path / "dump/raw/train", encode, f"{start}/train/data/format.1/wav.ark")
    first, second = read(tmp_path, letters=True).sets["train"]
    for each in (first, second):
        np.testing.assert_array_equal(samples_of(each), TONES[each.id])
        assert audio.duration(each.recording) == len(TONES[each.id]) / RATE
        assert audio.fetch(each.recording) in encode(TONES[each.id])
    assert audio.digest(first.recording) != audio.digest(second.recording)
    for _ in range(2):  # the second time by the digests that the store remembers
        entries = fill_part([[first], [second]], FrontEndSettings(), str(tmp_path / "store"))
        assert [each.frames for each in entries.values()] == [98, 48]


@pytest.mark.parametrize(
    ("content", "offset", "cause"),
    [
        (archive_entry("u", np.eye(2)), 2, "is a matrix, not audio"),
        (b"u NPY\1\1a", 2, "is a NumPy array"),
        (b"u RIFF\xff\xff\xff\xffWAVE", 2, "is a WAV that states no length"),
        (b"u RIFF\x40\0\0\0WAVE", 3, "is not the start of a WAV"),
        (b"u ", 90, "is past the end of the archive"),
    ],
)
def test_an_offset_without_audio_says_what_is_there(content, offset, cause, tmp_path):
    (tmp_path / "a.ark").write_bytes(content)
    with pytest.raises(UserError, match=f"a.ark:{offset}: {cause}"):
        audio.digest(Recording(tmp_path / "a.ark", offset=offset))


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("-", "is standard input"),
        ("ark:wav.ark", "is a table's specifier"),
        ("s3://bucket/a.wav", "is a URL"),
        ("wav.ark:2[0:99]", "has a range"),
        ("$CORPUS/a.wav", "needs a shell"),
        ("left.wav right.wav", "names several audio files"),
        ("lost.ark:2", "no such archive: lost.ark"),
    ],
)
def test_other_forms_get_one_message(entry, cause, tmp_path):
    write_lines(tmp_path / "wav.scp", [f"u {entry}"])
    write_lines(tmp_path / "text", ["u ME"])
    with pytest.raises(UserError, match=f"wav.scp:1: .*{cause}") as error:
        read(tmp_path, letters=True)
    assert len(error.value.args) == 1


def test_segments_may_name_a_channel_and_spk2utt_the_speakers(tmp_path):
    (tmp_path / "a.wav").write_bytes(by_libsndfile(np.c_[TONES["u"], -TONES["u"]]))
    write_lines(tmp_path / "wav.scp", ["call a.wav"])
    write_lines(tmp_path / "segments", ["u call 0 0.5 0", "v call 0.5 1 1"])
    write_lines(tmp_path / "text", ["u ME", "v YOU"])
    write_lines(tmp_path / "spk2utt", ["ann u v"])
    first, second = read(tmp_path, letters=True).sets["train"]
    assert (first.speaker, second.speaker) == ("ann", "ann")
    np.testing.assert_array_equal(np.r_[samples_of(first), -samples_of(second)], TONES["u"])
