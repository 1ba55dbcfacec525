"""Mending the length in a WAV's header, which a pipe or a recorder that crashed leaves false."""

import re

from dist_train.corpus.audio_formats.window import FormatError, Window

LARGEST_SIZE = 2**32 - 1  # that RIFF can state; readers take it for "up to the end"
CHUNK_NAME = re.compile(rb"[ -~]{4}")
TAGS = (b"TAG", b"ID3", b"APETAGEX", b"LYRICSBEGIN")  # which taggers append to any kind of file
STRAY_BYTES = 512  # fewer than this after the samples are no sign of a false length
MOST_PADDING = 65536
MOST_CHUNKS = 1000  # before the samples


def mend_length(window: Window) -> bool:
    """Overlay a false length with the true one. Return whether it was too short, but not 0."""
    head = window.at(0, 40)
    if head[:4] == b"riff" and head[24:28] == b"wave":
        _mend_wave64(window)
    if head[:4] not in (b"RIFF", b"RF64") or head[8:12] != b"WAVE":
        return False
    if (start := _first_sample(window)) is None:
        return False
    is_wide = head[:4] == b"RF64"  # its sizes are in the first chunk
    place, width = (28, 8) if is_wide else (start - 4, 4)
    stated, left = _number(window, place, width), window.size - start
    is_short = 0 < stated < left and _has_samples(window, start + stated + stated % 2)
    if is_short or not stated or (is_wide and stated > left):
        _overlay(window, place, width, left)
        _overlay(window, 20 if is_wide else 4, width, window.size - 8)
    return is_short or (is_wide and not stated)


def _first_sample(window: Window) -> int | None:
    position = 12
    for _ in range(MOST_CHUNKS):
        if len(header := window.at(position, 8)) < 8:
            break
        if header[:4] == b"data":
            return position + 8
        size = int.from_bytes(header[4:], "little")
        position += 8 + size + size % 2
    return None


def _has_samples(window: Window, position: int) -> bool:
    """Whether samples go on at the stated end, rather than a chunk, a tag or padding."""
    if (left := window.size - position) < STRAY_BYTES:
        return False
    for start in (position, position - 1):  # some writers leave out the byte that makes it even
        head = window.at(start, 12)
        if head[:4] == b"RIFF" and head[8:] == b"WAVE":
            raise FormatError("it is several WAV files end to end; join them with sox or ffmpeg")
        is_chunk = CHUNK_NAME.match(head) and int.from_bytes(head[4:8], "little") <= left
        if is_chunk or head.startswith((b"LIST", *TAGS)):
            return False
    return left > MOST_PADDING or any(window.at(position, left))


def _mend_wave64(window: Window) -> None:
    """Mend Wave64, whose chunks have names of 16 bytes, and sizes of 8 that count both."""
    position = 40
    for _ in range(MOST_CHUNKS):
        size, left = _number(window, position + 16, 8), window.size - position
        if window.at(position, 4) == b"data":
            if not 24 < size <= left:
                _overlay(window, position + 16, 8, left)
                _overlay(window, 16, 8, window.size)
            return
        position += size + -size % 8


def _number(window: Window, place: int, width: int) -> int:
    return int.from_bytes(window.at(place, width), "little")


def _overlay(window: Window, place: int, width: int, size: int) -> None:
    window.overlays[place] = min(size, 256**width - 1).to_bytes(width, "little")
