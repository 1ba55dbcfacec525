"""Every format gives the samples that are there, or the true cause why it cannot."""

import io
import tracemalloc
from contextlib import suppress
from unittest import mock

import numpy as np
import pytest
import soundfile
from scipy import signal

from dist_train.corpus import audio, stamps
from dist_train.corpus.audio import UnusableAudioError
from dist_train.corpus.audio_formats import ffmpeg, libsndfile, spill
from dist_train.corpus.audio_names import audio_files
from dist_train.corpus.utterance import Recording, Utterance
from tests.sounds import RATE, by_ffmpeg, by_libsndfile, sweep

TONE = sweep()
LOUD_START = np.r_[np.random.default_rng(0).normal(0, 0.2, 8000).astype(np.float32), TONE]
WAV, FLAC = by_libsndfile(TONE), by_libsndfile(TONE, "FLAC")
MP3 = by_libsndfile(LOUD_START, "MP3", bitrate_mode="VARIABLE", compression_level=0.5)
BARE_MP3 = MP3[MP3.index(MP3[:2], 100) :]  # without the frame that states the length
M4A = by_ffmpeg(TONE, "ipod", "aac")


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """Saves some bytes under a name that tells nothing, as a file that is not fresh."""
    monkeypatch.setattr(stamps, "FINE_TICK", 0)

    def save(data):
        (path := tmp_path / f"{len([*tmp_path.iterdir()])}.wav").write_bytes(data)
        return Recording(path)

    return save


def samples_of(recording, rate=RATE, channel=0, **segment):
    blocks = audio.decode_audio(None, Utterance("a", "a", recording, **segment), rate, channel, 1e9)
    return np.concatenate([block.samples for block in blocks])


def likeness(found, expected):
    """The correlation at the best lag, and that lag in samples."""
    products = signal.correlate(found, expected)
    lag = int(products.argmax()) - len(expected) + 1
    return products.max() / np.linalg.norm(found) / np.linalg.norm(expected), lag


@pytest.mark.parametrize(
    ("container", "codec", "options", "most_lag"),
    [
        ("ipod", "aac", {}, 0),
        ("ipod", "aac", {"rate": 44100}, 0),
        ("ipod", "alac", {}, 0),
        ("mp4", "aac", {"video": True}, 0),
        ("mp4", "aac", {"piped": True, "movflags": "frag_keyframe+empty_moov"}, 1024),
        ("adts", "aac", {}, 1024),
        ("mpegts", "aac", {}, 1024),
        ("webm", "libopus", {"piped": True, "rate": 48000}, 0),
        ("matroska", "flac", {"video": True}, 0),
        ("asf", "wmav2", {}, 1024),
        ("wv", "wavpack", {}, 0),
        ("wav", "libmp3lame", {}, 1105),
    ],
)
def test_other_formats_are_read(saved, container, codec, options, most_lag, capfd):
    rate = options.get("rate", RATE)
    recording = saved(by_ffmpeg(sweep(rate=rate), container, codec, **options))
    capfd.readouterr()
    correlation, lag = likeness(samples_of(recording), TONE)
    assert correlation > 0.95
    assert abs(lag) <= most_lag
    assert audio.sample_rate(recording) == rate
    assert audio.duration(recording) == pytest.approx(3, abs=0.15)
    assert capfd.readouterr() == ("", "")


def test_amr_keeps_its_pauses(saved):
    speech, pause = b"\x3c" + bytes(range(31)), b"\x7c"  # 20 ms each
    found = samples_of(saved(b"#!AMR\n" + speech * 20 + pause * 10 + speech * 20), rate=8000)
    assert [bool(frame.any()) for frame in found.reshape(5, 1600)] == [
        True,
        True,
        False,
        True,
        True,
    ]


def test_the_channels_of_an_m4a_stay_apart(saved):
    recording = saved(by_ffmpeg(np.c_[0 * TONE, TONE], "ipod", "alac"))
    assert not samples_of(recording).any()
    np.testing.assert_array_equal(samples_of(recording, channel=1), TONE)


def sized(size):
    return WAV[:4] + (size + 36).to_bytes(4, "little") + WAV[8:40] + size.to_bytes(4, "little")


LOSSLESS = {
    "piped FLAC": by_ffmpeg(TONE, "flac", "flac", piped=True),
    "FLAC that states too much": FLAC[:22] + (10**6).to_bytes(4) + FLAC[26:],
    "FLAC that states too little": FLAC[:22] + (1000).to_bytes(4) + FLAC[26:],
    "FLAC with a tag after it": FLAC + b"APETAGEX" + bytes(20000),
    "FLAC in Ogg": by_ffmpeg(TONE, "ogg", "flac"),
    "RF64": by_libsndfile(TONE, "RF64"),
    "piped RF64": by_ffmpeg(TONE, "wav", "pcm_s16le", piped=True, rf64="always"),
    "piped Wave64": by_ffmpeg(TONE, "w64", "pcm_s16le", piped=True),
    "piped CAF": by_ffmpeg(TONE, "caf", "pcm_s16le", piped=True),
    "piped AIFF": by_ffmpeg(TONE, "aiff", "pcm_s16be", piped=True),
    "piped AU": by_ffmpeg(TONE, "au", "pcm_s16be", piped=True),
    "WAV that states nothing": sized(0) + WAV[44:],
    "WAV that states too little": sized(32000) + WAV[44:],
    "WAV that states too much": sized(10**6) + WAV[44:],
    "WAV with a chunk after it": WAV + b"bext" + (1000).to_bytes(4, "little") + b"a" * 1000,
    "WAV with a tag after it": WAV + b"ID3\3" + b"\1" * 1000,
    "WAV with padding": WAV + bytes(4000),
}


@pytest.mark.parametrize("name", LOSSLESS)
def test_a_false_or_missing_length_does_not_count(saved, name):
    recording = saved(LOSSLESS[name])
    np.testing.assert_array_equal(samples_of(recording), TONE)
    np.testing.assert_array_equal(samples_of(recording, start=2, end=2.5), TONE[32000:40000])
    assert (audio.duration(recording), audio.sample_rate(recording)) == (3, RATE)


@pytest.mark.parametrize("encoding", ["GSM610", "G721_32"])
def test_wavs_that_cannot_seek_are_read(saved, encoding):
    recording = saved(by_libsndfile(TONE, "WAV", encoding))
    correlation, lag = likeness(samples_of(recording), TONE)
    assert (correlation > 0.95, lag) == (True, 0)
    assert audio.duration(recording) == pytest.approx(3, abs=0.05)


def test_an_mp3_without_a_header_keeps_its_end(saved, capfd):
    assert soundfile.info(io.BytesIO(BARE_MP3)).duration < 3
    found = samples_of(recording := saved(BARE_MP3))
    assert likeness(found[1105:][: len(LOUD_START)][-RATE:], TONE[-RATE:])[0] > 0.99
    assert audio.duration(recording) == len(found) / RATE == pytest.approx(3.5, abs=0.11)
    assert likeness(samples_of(saved(MP3[3001:]))[-RATE:], TONE[-RATE:])[0] > 0.9
    assert capfd.readouterr() == ("", "")


PIECES = {
    "MP3": by_libsndfile(TONE, "MP3"),
    "tagged MP3": by_ffmpeg(TONE, "mp3", "libmp3lame") + b"TAG" + bytes(125),
    "AAC": by_ffmpeg(TONE, "adts", "aac"),
    "Vorbis": by_libsndfile(TONE, "OGG"),
    "Opus": by_libsndfile(TONE, "OGG", "OPUS"),
    "FLAC": FLAC,
}


@pytest.mark.parametrize("name", PIECES)
def test_joined_files_are_read_to_the_end(saved, name, capfd):
    found = samples_of(recording := saved(PIECES[name] * 3))
    assert audio.duration(recording) == pytest.approx(9, abs=0.35)
    assert all(likeness(third, TONE)[0] > 0.95 for third in np.array_split(found, 3))
    assert capfd.readouterr() == ("", "")


def test_joined_mp3s_may_differ_in_rate_and_channels(saved):
    other = by_libsndfile(np.c_[sweep(rate=44100), sweep(rate=44100)], "MP3", rate=44100)
    found = samples_of(saved(PIECES["MP3"] + other))
    assert len(found) / RATE == pytest.approx(6, abs=0.2)
    assert likeness(found[-len(TONE) - 1000 :], TONE)[0] > 0.95


@pytest.mark.parametrize("container", ["FLAC", "OGG", "MP3"])
def test_a_truncated_file_gives_its_start(saved, container, capfd):
    data = by_libsndfile(np.random.default_rng(0).normal(0, 0.1, 10 * RATE), container)
    whole, found = samples_of(saved(data)), samples_of(cut := saved(data[: len(data) // 2]))
    assert 4 < audio.duration(cut) == len(found) / RATE < 5.1
    np.testing.assert_array_equal(found, whole[: len(found)])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "data",
    [
        MP3,
        MP3 + b"APETAGEX" + bytes(5000),
        MP3[:-2000],
        by_ffmpeg(TONE, "mp3", "libmp3lame", piped=True),
        PIECES["Vorbis"],
        PIECES["Opus"],
        by_libsndfile(TONE, "WAV", "IMA_ADPCM"),
    ],
    ids=len,
)
def test_what_libsndfile_reads_well_keeps_its_samples_and_its_digest(saved, data):
    np.testing.assert_array_equal(
        samples_of(recording := saved(data)), soundfile.read(recording.path, dtype="float32")[0]
    )
    assert "repaired" not in audio.digest(recording)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        (b"<html>Not found</html>\n", "it is text"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (M4A[: len(M4A) // 2], "M4A or MP4 file whose index is missing"),
        (M4A[:5000] + b"\xff" * 2000 + M4A[7000:], r"it is damaged at 0\.\d s"),
        (by_ffmpeg(None, "mp4", None, video=True), "it has no sound track"),
        (WAV + WAV, "several WAV files end to end"),
        (PIECES["Opus"] + PIECES["Vorbis"], "changes its codec midway"),
        (WAV[44:], "Format not recognised"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_gets_its_cause(saved, data, cause, capfd):
    with pytest.raises(UnusableAudioError, match=f"is not readable audio: .*{cause}"):
        samples_of(saved(data))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile a.aac\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\na.aac\n#EXT-X-ENDLIST\n",
    ],
)
def test_playlists_are_not_followed(saved, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.aac").write_bytes(PIECES["AAC"])
    with pytest.raises(UnusableAudioError, match="it is a playlist"):
        samples_of(saved(text.encode()))


@pytest.mark.parametrize(
    "data", [M4A, MP3, FLAC, PIECES["Opus"], LOSSLESS["piped Wave64"]], ids=len
)
def test_damage_gives_samples_or_a_cause_and_prints_nothing(saved, data, capfd):
    random, lengths = np.random.default_rng(0), []
    for reach in [100, len(data)] * 6:
        changed = np.frombuffer(data, np.uint8).copy()
        changed[random.integers(reach, size=3)] = random.integers(256, size=3)
        with suppress(UnusableAudioError):
            lengths.append(len(samples_of(saved(changed.tobytes()))))
    assert lengths
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("data", "module"),
    [
        (M4A, ffmpeg),
        (MP3, libsndfile),
        (PIECES["Vorbis"], libsndfile),
        (by_libsndfile(TONE, "WAV", "GSM610"), libsndfile),
    ],
    ids=["M4A", "MP3", "Vorbis", "GSM"],
)
def test_segments_are_exact_and_cost_one_decoding(saved, data, module, monkeypatch):
    whole, recording = samples_of(saved(data)), saved(data)
    monkeypatch.setattr(module, "decode", decode := mock.Mock(wraps=module.decode))
    for tenth in np.random.default_rng(0).permutation(29):
        found = samples_of(recording, start=tenth / 10, end=(tenth + 2) / 10)
        np.testing.assert_array_equal(found, whole[1600 * tenth : 1600 * (tenth + 2)])
    assert decode.call_count == 1
    monkeypatch.setattr(spill, "MOST_BYTES", 0)
    samples_of(saved(data), start=1)  # which takes the room of the first
    np.testing.assert_array_equal(samples_of(recording, start=1), whole[RATE:])
    assert decode.call_count == 3


def test_a_long_stream_comes_in_blocks(saved, monkeypatch):
    recording = saved(by_ffmpeg(np.tile(TONE, 50), "flac", "flac", piped=True))
    monkeypatch.setattr(audio, "BLOCK_SECONDS", 3)
    tracemalloc.start()
    try:
        blocks = audio.decode_audio(None, Utterance("a", "a", recording), RATE, 0, 1e9)
        same = [np.array_equal(block.samples, TONE) for block in blocks]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert same == [True] * 50
    assert peak < 15 * TONE.nbytes


def test_a_folders_audio_includes_video_unless_it_was_converted(tmp_path):
    for name in ("a.mp4", "a.wav", "b.M4A", "c.webm", "c.txt", "._b.m4a"):
        (tmp_path / name).touch()
    assert [path.name for path in audio_files(tmp_path)] == ["a.wav", "b.M4A", "c.webm"]
