"""Reading audio files as one channel at one rate."""

import hashlib
import io
import math
import subprocess
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from dist_train.common.arrays import Floats
from dist_train.common.errors import UserError
from dist_train.corpus.archives import audio_span, read_matrix
from dist_train.corpus.audio_formats.sound import BLOCK, Sound, examine
from dist_train.corpus.audio_formats.window import PIECE, FormatError, Samples, Window
from dist_train.corpus.silence import Levels
from dist_train.corpus.stamps import stamp
from dist_train.corpus.utterance import Recording, Utterance

SEGMENT_OVERRUN = 0.5  # seconds past the end of a recording that are clipped without a word
WHOLE_SECONDS = 120  # stored features were rounded as one block, so this must not fall
BLOCK_SECONDS = 10


class UnusableAudioError(Exception):
    """An utterance gives no features. In a corpus it is skipped and listed."""


class Audio(NamedTuple):
    samples: NDArray[np.float32]  # full scale is ±1
    source_rate: int


def fetch(recording: Recording) -> bytes:
    if recording.followed_by:
        return _joined(recording)
    if recording.command is None:
        with _window(recording) as window:
            return window.read(window.size)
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
        with _opened(clip) as (sound, window):
            forms.add((sound.rate, sound.channels))
            blocks += [np.empty((0, sound.channels), np.float32), *sound.decode(window, BLOCK)]
    if len(forms) > 1:
        raise UserError(f"{recording}: cannot be joined, as their rates or channels differ")
    [(rate, _)], whole = forms, io.BytesIO()
    soundfile.write(whole, np.concatenate(blocks), rate, "FLOAT", format="WAV")
    return whole.getvalue()


def digest(recording: Recording) -> str:
    """The SHA-256 of a recording's content. A plain file is hashed without being held in memory.

    It is marked if libsndfile by itself misreads the file, since a store may hold such features.
    """
    if recording.slot:
        matrix = read_matrix(recording.path, recording.slot)
        return hashlib.sha256(str(matrix.shape).encode() + matrix.tobytes()).hexdigest()
    if recording.followed_by:
        return hashlib.sha256("".join(map(digest, recording.clips)).encode()).hexdigest()
    data, hashed = fetch(recording) if recording.command else None, hashlib.sha256()
    with _window(recording, data) as window:
        while block := window.read(PIECE):
            hashed.update(block)
    with suppress(UnusableAudioError, UserError), _opened(recording, data) as (sound, _):
        if sound.needs_repair:
            return f"{hashed.hexdigest()} repaired"
    return hashed.hexdigest()


def decode_audio(
    data: bytes | None,
    utterance: Utterance,
    rate: int,
    channel: int,
    max_seconds: float,
    levels: Levels | None = None,
) -> Iterator[Audio]:
    """Cut `utterance` out of its recording's bytes, or else read only its part of the file.

    It comes whole, or in blocks if it is long. The power of every channel is added to `levels`.
    """
    with _opened(utterance.recording, data) as (sound, window):
        source_rate, played_at = sound.rate, sound.rate * utterance.speed
        if utterance.start or utterance.end is not None:
            sound.prepare_for_segments(window)
        first, last = _sample_range(utterance, sound.length(window), source_rate)
        check_length((last - first) / source_rate, max_seconds)
        column = _column(utterance, channel, sound.channels)
        is_short = last - first <= WHOLE_SECONDS * source_rate
        size = max(last - first, 1) if is_short else BLOCK_SECONDS * source_rate
        blocks = (_channel(b, column, levels) for b in sound.blocks(window, size, first, last))
        if is_short:
            samples = np.concatenate([np.empty(0, np.float32), *blocks])
            if played_at != rate and len(samples):
                samples = soxr.resample(samples, played_at, rate)
            yield Audio(samples, source_rate)
            return
        for samples in blocks if played_at == rate else _resampled(blocks, played_at, rate):
            yield Audio(samples, source_rate)


def read_samples(
    utterance: Utterance, rate: int | None = None, channel: int = 0
) -> tuple[Floats, int]:
    """Read one channel of an utterance whole. Return it with its rate, by default the file's."""
    blocks, rate = _decoded(utterance, rate, channel)
    samples = np.concatenate([block.samples for block in blocks], dtype=np.float64)
    if not len(samples):
        raise UnusableAudioError("has no samples")
    return samples, rate


def channel_levels(utterance: Utterance, channel: int) -> Levels:
    """Measure every channel of an utterance, of which `channel` would be taken."""
    levels = Levels()
    for _ in _decoded(utterance, None, channel, levels)[0]:
        pass
    return levels


def _decoded(
    utterance: Utterance, rate: int | None, channel: int, levels: Levels | None = None
) -> tuple[Iterator[Audio], int]:
    recording = utterance.recording
    if recording.slot:
        raise UserError(f"{recording.path}: gives features, but audio is needed")
    data = fetch(recording) if recording.command else None
    rate = rate or sample_rate(recording)
    return decode_audio(data, utterance, rate, channel, math.inf, levels), rate


def _resampled(blocks: Iterator[Samples], source_rate: float, rate: int) -> Iterator[Samples]:
    resampler, block = soxr.ResampleStream(source_rate, rate, 1), next(blocks, None)
    while block is not None:
        following = next(blocks, None)
        yield resampler.resample_chunk(block, last=following is None)
        block = following


def _column(utterance: Utterance, channel: int, channels: int) -> int:
    if (named := utterance.recording.channel) is not None:
        channel = named
    if channel >= channels > 1:
        setting = "frontend.channel" if named is None else utterance.audio_place
        raise UserError(f"{utterance.recording}: has no channel {channel} ({setting})")
    return min(channel, channels - 1)


def _channel(block: Samples, column: int, levels: Levels | None) -> Samples:
    samples = np.ascontiguousarray(block[:, column])
    if not np.isfinite(samples).all():
        raise UnusableAudioError("has samples that are not finite")
    if levels:
        levels.add(block, column)
    return samples


def check_length(seconds: float, max_seconds: float) -> None:
    if seconds > max_seconds:
        raise UnusableAudioError(
            f"lasts {seconds:.0f} s, past the limit of {max_seconds:g} s (frontend.max_seconds)"
        )


def sample_rate(recording: Recording) -> int:
    with _opened(recording) as (sound, _):
        return sound.rate


def duration(recording: Recording) -> float:
    """The seconds of audio that are there. A file that states no true length is decoded for it."""
    with _opened(recording) as (sound, window):
        return sound.length(window) / sound.rate


@contextmanager
def _opened(recording: Recording, data: bytes | None = None) -> Iterator[tuple[Sound, Window]]:
    """Open a recording, or its bytes if given. The format is told from the content."""
    if data is None and (recording.followed_by or recording.command):
        data = fetch(recording)
    with _window(recording, data) as window:
        head = window.at(0, 1024)
        if head.startswith(b"NIST_1A") and b"shorten" in head:
            raise UserError(
                f"{recording}: is shorten-compressed SPHERE; convert it: sph2pipe -f wav"
            )
        content = stamp(recording) if data is None else (len(data), hash(data))
        known = _known_sound(content) if content else []
        try:
            if not known:
                known.append(examine(window))
            window.overlays = known[0].overlays
            yield known[0], window
        except FormatError as error:
            raise UnusableAudioError(f"is not readable audio: {error}") from None


@lru_cache(maxsize=1024)
def _known_sound(content: Hashable) -> list[Sound]:
    """A place for what is known of some content, so that its segments need not find it again."""
    return []


@contextmanager
def _window(recording: Recording, data: bytes | None = None) -> Iterator[Window]:
    if data is not None:
        yield Window(io.BytesIO(data))
        return
    try:
        with recording.path.open("rb") as file:
            offset = recording.offset
            yield Window(file, None if offset is None else audio_span(recording.path, offset))
    except OSError as error:
        raise UserError(f"{recording}: cannot be read: {error.strerror}") from None


def _sample_range(utterance: Utterance, length: int, rate: int) -> tuple[int, int]:
    duration = length / rate
    end = duration if utterance.end is None else utterance.end
    if max(utterance.start, end) > duration + SEGMENT_OVERRUN:
        raise UserError(
            f"{utterance.audio_place}: the segment reaches {max(utterance.start, end):g} s, "
            f"but its recording lasts {duration:.2f} s"
        )
    return min(round(utterance.start * rate), length), min(round(end * rate), length)
