"""The one place where users' text files are decoded: whole, or in blocks of whole lines."""

import codecs
import gzip
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from dist_train.common.encodings import encoding_of
from dist_train.common.errors import UserError

GZIP_MAGIC = b"\x1f\x8b"
LIMIT_VARIABLE, USUAL_LIMIT, MEGABYTE = "DIST_TRAIN_MAX_TEXT_MB", 1000, 10**6
BLOCK_BYTES = 2**22


class NotStreamableError(Exception):
    """A file is not lines of UTF-8, so its encoding must be judged from the whole of it."""


class Line(NamedTuple):
    place: str  # "file:number", for messages
    text: str


def read_lines(path: Path) -> list[Line]:
    """Read the file's non-blank lines, stripped."""
    return list(_lines(_decoded(path, list(_limited_blocks(path))), path))


def streamed_lines(path: Path) -> Iterator[Line]:
    """What `read_lines` gives, without ever holding more than a block."""
    if not path.is_file():  # a pipe cannot be read twice
        return iter(read_lines(path))
    encoding = encoding_of(_limited_blocks(path), path)
    return _lines(_text_blocks(raw_blocks(path, BLOCK_BYTES), encoding, path), path)


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or Latin-1, plain or gzipped, with composed accents and LF line ends."""
    return "".join(_decoded(path, list(_limited_blocks(path))))


def streamed(path: Path) -> Iterator[str]:
    """What `read_text` gives for a file in UTF-8, in blocks of whole lines and in one pass."""
    try:
        yield from _whole_lines(codecs.iterdecode(_without_zeros(path), "utf-8"), path)
    except UnicodeDecodeError:
        raise NotStreamableError from None


def decoded_blocks(path: Path) -> Iterator[str]:
    """What `streamed` gives, for a file in any encoding. Judging that takes a pass of its own."""
    encoding = encoding_of(raw_blocks(path, BLOCK_BYTES), path)
    return _text_blocks(raw_blocks(path, BLOCK_BYTES), encoding, path)


def raw_blocks(path: Path, size: int) -> Iterator[bytes]:
    """The file's bytes, unzipped if need be."""
    try:
        with path.open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file
            while block := source.read(size):
                yield block
    except FileNotFoundError:
        raise UserError(f"{path}: no such file") from None
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"{path}: cannot be read: {error}") from None


def _without_zeros(path: Path) -> Iterator[bytes]:
    for block in raw_blocks(path, BLOCK_BYTES):
        if b"\0" in block:  # valid as UTF-8, but a sign of UTF-16
            raise NotStreamableError
        yield block


def _limited_blocks(path: Path) -> Iterator[bytes]:
    size = 0
    for block in raw_blocks(path, MEGABYTE):
        size += len(block)
        _check_size(path, max(size, path.stat().st_size))
        yield block


def _check_size(path: Path, size: int) -> None:
    setting = os.environ.get(LIMIT_VARIABLE, str(USUAL_LIMIT))
    if not setting.isdecimal():
        raise UserError(f"{LIMIT_VARIABLE}: should be a whole number (got {setting!r})")
    if size > int(setting) * MEGABYTE:
        cause = f"is past the limit of {setting} MB for text; raise {LIMIT_VARIABLE}"
        raise UserError(f"{path}: {cause}")


def _decoded(path: Path, blocks: list[bytes]) -> Iterator[str]:
    return _text_blocks(blocks, encoding_of(blocks, path), path)


def _text_blocks(blocks: Iterable[bytes], encoding: str, path: Path) -> Iterator[str]:
    try:
        yield from _whole_lines(codecs.iterdecode(blocks, encoding), path)
    except UnicodeError as error:
        if encoding.endswith(("-le", "-be")):  # only guessed, from a zero byte
            raise UserError(f"{path}: is not a text file") from None
        cause = getattr(error, "reason", error)
        raise UserError(f"{path}: is not valid {encoding} text: {cause}") from None


def _whole_lines(pieces: Iterable[str], path: Path) -> Iterator[str]:
    """Cut text again at the ends of its lines, and normalise it."""
    held: list[str] = []
    for piece in pieces:
        if "\0" in piece:
            raise UserError(f"{path}: is not a text file")
        # A final CR may yet be followed by its LF.
        if end := piece.rfind("\n") + 1 or piece.rstrip("\r").rfind("\r") + 1:
            yield _normalised("".join([*held, piece[:end]]))
            held = []
        held.append(piece[end:])
        _check_size(path, sum(map(len, held)))
    yield _normalised("".join(held)).removesuffix("\x1a")  # DOS ends a file with Ctrl-Z


def _normalised(text: str) -> str:
    text = re.sub(r"\r{1,3}\n|\r", "\n", text) if "\r" in text else text
    # Joining files leaves byte-order marks in mid-text.
    return unicodedata.normalize("NFC", text.replace("\ufeff", ""))


def _lines(blocks: Iterable[str], path: Path) -> Iterator[Line]:
    first, name = 1, str(path)
    for block in blocks:
        for number, text in enumerate(block.split("\n"), first):
            if text := text.strip():
                yield Line(f"{name}:{number}", text)
        first += block.count("\n")
