"""Reading audio files as one channel at one rate."""

import hashlib
import io
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from dist_train.common.errors import UserError
from dist_train.corpus.archives import read_matrix
from dist_train.corpus.utterance import Recording, Utterance

SEGMENT_OVERRUN = 0.5  # seconds past the end of a recording that are clipped without a word
HEAD_BYTES = 65536  # room for the chunks before a WAV's samples
WHOLE_SECONDS = 120  # stored features were rounded as one block, so this must not fall
BLOCK_SECONDS = 10
SUFFIXES = (".wav", ".flac", ".sph", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".au")


class UnusableAudioError(Exception):
    """An utterance gives no features. In a corpus it is skipped and listed."""


class Audio(NamedTuple):
    samples: NDArray[np.float32]  # full scale is ±1
    source_rate: int


class _SoundFile(soundfile.SoundFile):  # type: ignore[misc]
    """A file that can forbid seeking: soundfile seeks after each read, which garbles an MP3."""

    is_streaming = False

    def seekable(self) -> bool:
        return not self.is_streaming and super().seekable()


def is_audio_name(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def audio_files(folder: Path) -> list[Path]:
    """The folder's audio files, without hidden ones such as the ._NAME.wav that a Mac leaves."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return [path for path in paths if is_audio_name(path.name) and not path.name.startswith(".")]


def fetch(recording: Recording) -> bytes:
    if recording.followed_by:
        return _joined(recording)
    if recording.command is None:
        with _reading(recording):
            return recording.path.read_bytes()
    result = subprocess.run(
        recording.command,
        shell=True,
        cwd=recording.path,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if result.returncode:
        output = result.stderr.decode(errors="replace").strip()[-300:]
        raise UserError(f"the command '{recording}' exited with {result.returncode}: {output}")
    return result.stdout


def _joined(recording: Recording) -> bytes:
    """The recording's clips as one WAV file."""
    blocks, forms = [], set()
    for clip in recording.clips:
        with _opened(clip) as file:
            forms.add((file.samplerate, file.channels))
            blocks.append(file.read(dtype="float32"))
    if len(forms) > 1:
        raise UserError(f"{recording}: cannot be joined, as their rates or channels differ")
    [(rate, _)], whole = forms, io.BytesIO()
    soundfile.write(whole, np.concatenate(blocks), rate, "FLOAT", format="WAV")
    return whole.getvalue()


def digest(recording: Recording) -> str:
    """The SHA-256 of a recording's content. A plain file is hashed without being held in memory."""
    if recording.slot:
        matrix = read_matrix(recording.path, recording.slot)
        return hashlib.sha256(str(matrix.shape).encode() + matrix.tobytes()).hexdigest()
    if recording.followed_by:
        return hashlib.sha256("".join(map(digest, recording.clips)).encode()).hexdigest()
    if recording.command:
        return hashlib.sha256(fetch(recording)).hexdigest()
    with _reading(recording), recording.path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def decode_audio(
    data: bytes | None, utterance: Utterance, rate: int, channel: int, max_seconds: float
) -> Iterator[Audio]:
    """Cut `utterance` out of its recording's bytes, or else read only its part of the file.

    It comes whole, or in blocks if it is long.
    """
    with _opened(utterance.recording, data) as file:
        source_rate, played_at = file.samplerate, file.samplerate * utterance.speed
        first, last = _sample_range(utterance, file.frames, source_rate)
        check_length((last - first) / source_rate, max_seconds)
        column = _column(utterance, channel, file.channels)
        file.seek(first)
        if last - first <= WHOLE_SECONDS * source_rate:
            samples = _read(file, last - first, column)
            if played_at != rate and len(samples):
                samples = soxr.resample(samples, played_at, rate)
            yield Audio(samples, source_rate)
            return
        file.is_streaming = True
        resampler = soxr.ResampleStream(played_at, rate, 1) if played_at != rate else None
        left, size = last - first, BLOCK_SECONDS * source_rate
        while left:
            samples = _read(file, min(size, left), column)
            left = left - size if len(samples) == size else 0  # a header may promise too much
            if resampler:
                samples = resampler.resample_chunk(samples, last=not left)
            yield Audio(samples, source_rate)


def _column(utterance: Utterance, channel: int, channels: int) -> int:
    if (named := utterance.recording.channel) is not None:
        channel = named
    if channel >= channels > 1:
        setting = "frontend.channel" if named is None else utterance.audio_place
        raise UserError(f"{utterance.recording}: has no channel {channel} ({setting})")
    return min(channel, channels - 1)


def _read(file: soundfile.SoundFile, count: int, column: int) -> NDArray[np.float32]:
    samples = np.ascontiguousarray(file.read(count, dtype="float32", always_2d=True)[:, column])
    if not np.isfinite(samples).all():
        raise UnusableAudioError("has samples that are not finite")
    return samples


def check_length(seconds: float, max_seconds: float) -> None:
    if seconds > max_seconds:
        raise UnusableAudioError(
            f"lasts {seconds:.0f} s, past the limit of {max_seconds:g} s (frontend.max_seconds)"
        )


def sample_rate(recording: Recording) -> int:
    with _opened(recording, fetch(recording) if recording.command else None) as file:
        return int(file.samplerate)


def duration(recording: Recording) -> float:
    with _opened(recording) as file:
        return float(file.frames / file.samplerate)


@contextmanager
def _opened(recording: Recording, data: bytes | None = None) -> Iterator[_SoundFile]:
    """Open a recording, or its bytes if given. The format is told from the content."""
    if data is None and recording.followed_by:
        data = _joined(recording)
    try:
        with (
            _reading(recording),
            recording.path.open("rb") if data is None else io.BytesIO(data) as stream,
        ):
            head = stream.read(HEAD_BYTES)
            if head.startswith(b"NIST_1A") and b"shorten" in head[:1024]:
                raise UserError(
                    f"{recording}: is shorten-compressed SPHERE; convert it: sph2pipe -f wav"
                )
            with _SoundFile(_WithHead(stream, _with_open_length(head))) as file:
                yield file
    except soundfile.LibsndfileError as error:
        raise UnusableAudioError(f"is not readable audio: {error.error_string}") from None


@contextmanager
def _reading(recording: Recording) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"{recording}: cannot be read: {error.strerror}") from None


class _WithHead:
    """A stream whose first bytes are replaced by as many others."""

    def __init__(self, stream: IO[bytes], head: bytes) -> None:
        self._stream, self._head, self.seek, self.tell = stream, head, stream.seek, stream.tell
        stream.seek(0)

    def read(self, size: int) -> bytes:
        start, data = self.tell(), self._stream.read(size)
        mended = self._head[start : start + len(data)]
        return mended + data[len(mended) :]


def _with_open_length(data: bytes) -> bytes:
    """A tool that writes WAV to a pipe may give the length as 0. Make that "up to the end"."""
    if data.startswith(b"RIFF"):
        position = 12
        while len(header := data[position : position + 8]) == 8:
            size = int.from_bytes(header[4:], "little")
            if header[:4] == b"data":
                unknown = b"\xff" * 4
                return data if size else data[: position + 4] + unknown + data[position + 8 :]
            position += 8 + size + size % 2
    return data


def _sample_range(utterance: Utterance, length: int, rate: int) -> tuple[int, int]:
    duration = length / rate
    end = duration if utterance.end is None else utterance.end
    if max(utterance.start, end) > duration + SEGMENT_OVERRUN:
        raise UserError(
            f"{utterance.audio_place}: the segment reaches {max(utterance.start, end):g} s, "
            f"but its recording lasts {duration:.2f} s"
        )
    return min(round(utterance.start * rate), length), min(round(end * rate), length)
