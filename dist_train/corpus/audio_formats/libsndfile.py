"""Decoding by libsndfile, which reads the formats of speech corpora and can seek in most."""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import NamedTuple

import soundfile

from dist_train.corpus.audio_formats.wav import LARGEST_SIZE
from dist_train.corpus.audio_formats.window import FormatError, Samples, Window

LOSSY = ("MPEG", "VORBIS", "OPUS")  # after a seek, their samples differ from the whole file's
TAG_BYTES = 128  # of the ID3v1 tag that may follow the last frame
STDERR = 2
NO_FILE = 7  # its code for "does not exist", which it also gives to what only starts like an MP3

_muting = threading.Lock()


class Header(NamedTuple):
    rate: int
    channels: int
    length: int  # in samples, as stated or guessed
    is_true: bool  # the last sample is where the length says
    can_seek: bool
    is_lossy: bool


class _SoundFile(soundfile.SoundFile):  # type: ignore[misc]
    def seekable(self) -> bool:
        """Deny it, or soundfile would seek after each read, which garbles an MP3."""
        return False

    def can_seek(self) -> bool:
        return bool(super().seekable())


def read_header(window: Window) -> Header:
    with _quiet(window), _opened(window) as file:
        if file.subtype == "MPEG_LAYER_I":  # hardly any exists, but bare samples can start so
            raise FormatError("Format not recognised")
        is_lossy = file.subtype.startswith(LOSSY)
        # libsndfile holds the other formats' lengths against the size of the file.
        is_claim = is_lossy or file.format == "FLAC" or window.size > LARGEST_SIZE
        is_true = file.frames > 0 and (not is_claim or _ends_as_stated(file, window))
        length, can_seek = int(file.frames), file.can_seek()
        return Header(file.samplerate, file.channels, length, is_true, can_seek, is_lossy)


def decode(window: Window, size: int, first: int = 0, last: int | None = None) -> Iterator[Samples]:
    """Yield blocks of `size` samples from `first` to `last`, or as far as libsndfile gets."""
    quiet = _quiet(window)
    with ExitStack() as stack:
        with quiet:
            file = stack.enter_context(_opened(window))
            if file.can_seek():
                file.seek(first)  # even to 0: stored features of MP3s have the rounding of that
        left = (file.frames if last is None else last) - first
        while left > 0:
            with quiet:
                block = file.read(min(size, left), dtype="float32", always_2d=True)
            if not len(block):
                return
            left -= len(block)
            yield block


def is_used_up(window: Window) -> bool:
    """Whether decoding has come to the end of the bytes."""
    return window.size - window.tell() <= TAG_BYTES


def _ends_as_stated(file: _SoundFile, window: Window) -> bool:
    try:
        file.seek(file.frames - 1)
        return len(file.read(1)) == 1 and is_used_up(window)
    except soundfile.LibsndfileError:
        return False


@contextmanager
def _opened(window: Window) -> Iterator[_SoundFile]:
    window.seek(0)
    try:
        with _SoundFile(window) as file:
            yield file
    except soundfile.LibsndfileError as error:
        cause = error.error_string.removeprefix("Error : ").rstrip(".")
        raise FormatError("Format not recognised" if error.code == NO_FILE else cause) from None


def _quiet(window: Window) -> AbstractContextManager[None]:
    """Mute what may be an MP3, since libsndfile lets its decoder write to standard error."""
    head = window.at(0, 22)
    is_wrapped = head[:4] == b"RIFF" and head[20:] == b"\x55\0"
    return _Muted() if is_wrapped or head.startswith((b"ID3", b"\xff")) else nullcontext()


class _Muted:
    def __enter__(self) -> None:
        _muting.acquire()
        self._saved: int | None = None
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            self._saved = os.dup(STDERR)
            os.dup2(nowhere.fileno(), STDERR)

    def __exit__(self, *_: object) -> None:
        if self._saved is not None:
            os.dup2(self._saved, STDERR)
            os.close(self._saved)
        _muting.release()
