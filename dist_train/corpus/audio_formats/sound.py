"""Choosing the decoder that gives all of a file's samples, and reading any stretch of them."""

import re
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from dist_train.corpus.audio_formats import ffmpeg, libsndfile
from dist_train.corpus.audio_formats.spill import Spill, kept_for_a_while
from dist_train.corpus.audio_formats.wav import mend_length
from dist_train.corpus.audio_formats.window import FormatError, Samples, Window

BLOCK = 2**17  # samples
MP3_FRAME = 1152  # samples; two decoders may differ by one frame at the end of a file
CHAIN_LINKS = {b"fLaC": b"fLaC\0\0\0\x22", b"OggS": b"OggS\0\2" + bytes(8)}  # how each starts
CAUSES = {
    rb"\Z": "it is empty",
    rb"version https://git-lfs": "it is a Git LFS pointer; run git lfs pull",
    rb"#EXTM3U|ffconcat|\[playlist\]": "it is a playlist, and those are not followed",
    rb"[\t\n\r -~]+\Z": "it is text",
    rb"....ftyp": "it is an M4A or MP4 file whose index is missing or damaged, as after a cut",
}


@dataclass
class Sound:
    """What is known of a file. It holds none of the bytes, so it can be remembered cheaply."""

    rate: int
    channels: int
    decode: Callable[[Window, int], Iterator[Samples]]  # from the start, in blocks of a size
    overlays: dict[int, bytes]  # that mend its header; a window needs them to be decoded
    known_length: int | None = None
    can_seek: bool = False  # exactly, by libsndfile
    needs_repair: bool = False  # libsndfile by itself would fail, or lose samples
    _spill: weakref.ref[Spill] | None = None

    def length(self, window: Window) -> int:
        """The number of samples that are there."""
        if self.known_length is None:
            self.known_length = sum(map(len, self.decode(window, BLOCK)))
        return self.known_length

    def prepare_for_segments(self, window: Window) -> None:
        if not self.can_seek:
            self._spilled(window)

    def blocks(self, window: Window, size: int, first: int, last: int) -> Iterator[Samples]:
        """Yield the samples from `first` to `last`, in blocks of up to `size`."""
        if self.can_seek:
            return libsndfile.decode(window, size, first, last)
        if (first, last) == (0, self.length(window)):
            return self.decode(window, size)
        return self._spilled(window).blocks(size, first, last)

    def _spilled(self, window: Window) -> Spill:
        if (spill := self._spill() if self._spill else None) is None:
            spill = Spill(self.decode(window, BLOCK), self.channels)
            self._spill, self.known_length = kept_for_a_while(spill), spill.length
        return spill


def examine(window: Window) -> Sound:
    """Choose libsndfile if it reads the file to its end, and otherwise FFmpeg if that gets further.

    The two round lossy formats differently, and stored features have libsndfile's rounding.
    """
    was_short = mend_length(window)
    try:
        header = libsndfile.read_header(window)
    except FormatError as error:
        return _by_ffmpeg(window, error)
    if _is_chain(window):
        return _by_ffmpeg(window, FormatError("it is several files end to end"))
    sound = Sound(header.rate, header.channels, libsndfile.decode, window.overlays)
    if header.is_true:
        sound.known_length, sound.can_seek = header.length, header.can_seek and not header.is_lossy
        sound.needs_repair = was_short or not header.can_seek
        return sound
    try:
        length = sound.length(window)
    except FormatError as error:
        return _by_ffmpeg(window, error)
    sound.needs_repair = length < header.length and not header.is_lossy
    if not libsndfile.is_used_up(window):
        with suppress(FormatError):
            other = _by_ffmpeg(window, FormatError())
            if other.length(window) > length + MP3_FRAME:
                return other
    return sound


def _is_chain(window: Window) -> bool:
    """Whether another FLAC or Ogg file follows the first, where libsndfile would stop."""
    marker = CHAIN_LINKS.get(window.at(0, 4))
    return marker is not None and window.has(marker, 1)


def _by_ffmpeg(window: Window, refusal: FormatError) -> Sound:
    """Turn to FFmpeg after libsndfile's `refusal`, which is the cause if no better one is found."""
    try:
        return Sound(*ffmpeg.read_form(window), ffmpeg.decode, window.overlays, needs_repair=True)
    except ffmpeg.UnknownFormatError:
        head = window.at(0, 512)
        causes = (cause for start, cause in CAUSES.items() if re.match(start, head, re.DOTALL))
        raise FormatError(next(causes, refusal)) from None
