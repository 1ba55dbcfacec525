import hashlib
import io
import os
import shutil
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
import soundfile
import soxr

from dist_train.common import uris
from dist_train.common.errors import NewerFormatError, SurroundingsError, UserError
from dist_train.corpus import digests, stamps
from dist_train.corpus.store import Part, Row, read_entries, write_part
from dist_train.corpus.utterance import Recording, Utterance
from dist_train.frontend import caching
from dist_train.frontend.caching import fill_part, plan_parts
from dist_train.frontend.settings import FrontEndSettings

SAMPLES = np.round(np.random.default_rng(0).normal(0, 3000, 16000)) / 32768


@pytest.fixture
def wav(tmp_path):
    soundfile.write(tmp_path / "a b é.wav", SAMPLES, 16000)
    return tmp_path / "a b é.wav"


def entry_of(path, start=0.0, end=None, command=None, **settings):
    recording = Recording(path.parent, command) if command else Recording(path)
    utterance = Utterance("id", "speaker", recording, (), start, end, audio_place="segments:1")
    return fill_part([[utterance]], FrontEndSettings(**settings), str(path.parent / "store"))["id"]


def features_of(path, **options):
    entry = entry_of(path, **options)
    return Part(entry.part).features(entry.row)


def test_a_part_is_reused_until_its_audio_or_settings_change(wav):
    part = entry_of(wav).part
    inode = Path(part).stat().st_ino
    assert Path(entry_of(wav).part).stat().st_ino == inode
    assert entry_of(wav, filters=20).part != part
    soundfile.write(wav, SAMPLES[::-1], 16000)
    assert entry_of(wav).part != part


@pytest.fixture
def hashing(wav, monkeypatch):
    """Counts the recordings that are hashed. The audio is older than a tick of the clock."""
    time.sleep(2 * stamps.FINE_TICK / stamps.SECOND)
    monkeypatch.setattr(digests, "digest", counted := mock.Mock(wraps=digests.digest))
    return counted


def test_audio_is_hashed_once_whatever_the_settings(wav, hashing):
    part = entry_of(wav).part
    assert (entry_of(wav).part, hashing.call_count) == (part, 1)
    assert (entry_of(wav, filters=20).part != part, hashing.call_count) == (True, 1)


def test_a_long_recording_is_hashed_once_for_all_its_parts(wav, hashing):
    other = Utterance("b", "b", Recording(Path(shutil.copy(wav, wav.with_name("b.wav")))))
    for end, more in ((0.5, []), (0.7, [other])):
        segment = Utterance("a", "a", Recording(wav), end=end)
        fill_part([[segment, *more]], FrontEndSettings(), str(wav.parent / "store"))
    assert [call.args[0].path for call in hashing.call_args_list] == [wav, other.recording.path]


def test_features_of_a_misread_file_are_made_again_and_no_others(wav):
    def stored_before():
        """The name that the part had when a digest was the hash of the bytes, and no more."""
        plain = {Recording(wav): hashlib.sha256(wav.read_bytes()).hexdigest()}
        with mock.patch.object(caching, "remembered_digests", return_value=plain):
            return entry_of(wav).part

    assert entry_of(wav).part == stored_before()
    data = wav.read_bytes()
    wav.write_bytes(data[:40] + (8000).to_bytes(4, "little") + data[44:])
    assert entry_of(wav).part != stored_before()
    assert entry_of(wav).frames == 98


def test_changed_audio_is_noticed_even_with_its_old_size_and_time(wav, hashing):
    part, before = entry_of(wav).part, wav.stat()
    soundfile.write(wav, SAMPLES[::-1], 16000)
    os.utime(wav, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (wav.stat().st_size, wav.stat().st_ino) == (before.st_size, before.st_ino)
    time.sleep(2 * stamps.FINE_TICK / stamps.SECOND)
    assert entry_of(wav).part != part


def test_commands_and_files_that_may_still_change_are_hashed_each_time(wav, hashing, monkeypatch):
    assert entry_of(wav, command="cat *.wav") == entry_of(wav, command="cat *.wav")
    monkeypatch.setattr(stamps, "FINE_TICK", 3600 * stamps.SECOND)
    assert (entry_of(wav) == entry_of(wav), hashing.call_count) == (True, 4)


def test_damaged_digests_are_made_again_and_newer_ones_are_refused(wav, hashing):
    entry, (path,) = entry_of(wav), wav.parent.glob("store/*.digests.json")
    for text in ("", "[]", '{"version": 1, "digests": 3}'):
        whole = path.read_text()
        path.write_text(text)
        assert (entry_of(wav), path.read_text()) == (entry, whole)
    path.write_text('{"version": 99}')
    with pytest.raises(NewerFormatError):
        entry_of(wav)


def test_a_released_store_is_hit_even_if_it_is_read_only(tmp_path, monkeypatch):
    released = Path(__file__).parents[1] / "formats/v1"
    part = tmp_path / "fdb01527f13b7fec920e8e905376e1c6.arrow"  # as the first release names it
    shutil.copy(next(released.glob("store/*")), part)
    monkeypatch.setattr(uris, "writing", mock.Mock(side_effect=SurroundingsError("read-only")))
    speech = [[Utterance("speech", "speech", Recording(released / "speech.flac"))]]
    found = fill_part(speech, FrontEndSettings(cepstra=4, deltas=0), str(tmp_path))
    assert [(each.part, each.frames) for each in found.values()] == [(str(part), 141)]


def test_a_part_is_listed_without_fetching_its_features(tmp_path, monkeypatch):
    class Counting(io.FileIO):
        def read(self, size=-1):
            sizes.append(len(data := super().read(size)))
            return data

    rows = [Row(str(n), np.ones((100 * n, 39)), 8000, None if n else "short") for n in range(20)]
    write_part(path := str(tmp_path / "a.arrow"), rows, 39)
    sizes, expected = [], Part(path).entries()
    monkeypatch.setattr(uris, "opened", lambda uri: pa.PythonFile(Counting(uri), "r"))
    assert read_entries(path) == expected
    assert 0 < sum(sizes) < Path(path).stat().st_size / 100


def test_a_damaged_part_is_made_again(wav):
    expected, part = features_of(wav).copy(), Path(entry_of(wav).part)
    part.write_bytes(part.read_bytes()[:1000])
    np.testing.assert_array_equal(features_of(wav), expected)


def test_features_are_mapped_and_not_copied(wav):
    features = features_of(wav)
    assert (features.shape, features.dtype) == ((98, 39), np.float32)
    assert not features.flags.owndata
    assert not features.flags.writeable


@pytest.mark.parametrize(
    ("container", "encoding"),
    [
        ("WAV", "PCM_24"),
        ("WAV", "PCM_32"),
        ("WAV", "FLOAT"),
        ("FLAC", "PCM_16"),
        ("NIST", "PCM_16"),
    ],
)
def test_formats_are_told_by_content_and_give_the_same_features(wav, container, encoding):
    expected = features_of(wav)
    soundfile.write(wav, SAMPLES, 16000, encoding, format=container)
    np.testing.assert_allclose(features_of(wav), expected, atol=1e-3)


@pytest.mark.parametrize("length", [b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\0"])
def test_a_false_length_in_the_header_is_ignored(wav, length):
    expected, data = features_of(wav), wav.read_bytes()
    wav.write_bytes(data[:4] + length + data[8:40] + length + data[44:])
    np.testing.assert_array_equal(features_of(wav), expected)


def test_channels_rates_and_commands(wav):
    expected = features_of(wav, high_hz=7000)
    np.testing.assert_array_equal(features_of(wav, command="cat *.wav", high_hz=7000), expected)
    stereo = np.column_stack((0 * SAMPLES, SAMPLES))
    soundfile.write(wav, soxr.resample(stereo, 16000, 48000), 48000, "FLOAT")
    np.testing.assert_allclose(features_of(wav, channel=1, high_hz=7000), expected, atol=0.05)
    with pytest.raises(UserError, match="exited with 3"):
        entry_of(wav, command="exit 3")


def test_segments_are_cut_clipped_or_refused(wav):
    whole = features_of(wav, normalise="none", deltas=0)
    cut = features_of(wav, start=0.5, end=1.2, normalise="none", deltas=0)
    np.testing.assert_allclose(cut, whole[50:], atol=1e-3)
    with pytest.raises(UserError, match="segments:1: the segment reaches 3 s"):
        entry_of(wav, end=3.0)


@pytest.mark.parametrize(
    ("samples", "problem"),
    [
        (SAMPLES[:0], "shorter than one frame"),
        (SAMPLES[:399], "shorter than one frame"),
        (np.append(SAMPLES, np.nan), "not finite"),
        (SAMPLES * 1e30, "beyond full scale"),
        (np.tile(SAMPLES, 3), "frontend.max_seconds"),
    ],
)
def test_unusable_audio_has_a_reason_and_no_frames(wav, samples, problem):
    soundfile.write(wav, samples, 16000, "FLOAT")
    entry = entry_of(wav, max_seconds=2)
    assert entry.frames == 0
    assert problem in entry.problem


def test_files_that_are_not_audio(wav):
    wav.write_bytes(b"")
    assert "not readable audio" in entry_of(wav).problem
    wav.write_bytes(b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\n")
    with pytest.raises(UserError, match="sph2pipe"):
        entry_of(wav)


def test_a_speaker_is_never_split_between_parts(wav):
    utterances = [Utterance(f"u{i}", f"s{i % 5}", Recording(wav)) for i in range(200)]
    parts = plan_parts(utterances, FrontEndSettings(normalise="speaker"))
    assert [[len(group) for group in part] for part in parts] == [[40, 40], [40, 40], [40]]
    assert all(len({each.speaker for each in group}) == 1 for part in parts for group in part)
