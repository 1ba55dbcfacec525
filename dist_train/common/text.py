"""The one place where users' text files are decoded: whole, or in blocks of whole lines."""

import codecs
import gzip
import io
import logging
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from dist_train.common.errors import UserError

log = logging.getLogger(__name__)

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
    numbered = enumerate(read_text(path).split("\n"), start=1)
    return [Line(f"{path}:{number}", text.strip()) for number, text in numbered if text.strip()]


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or Latin-1, plain or gzipped, with composed accents and LF line ends."""
    with _opened(path) as file:
        data = _limited(file.read, path, os.fstat(file.fileno()).st_size)
        if data.startswith(GZIP_MAGIC):
            data = _limited(gzip.GzipFile(fileobj=io.BytesIO(data)).read, path)
    # Joining files leaves byte-order marks in mid-text; DOS ends a file with Ctrl-Z.
    text = _decode(data, path).replace("\ufeff", "").removesuffix("\x1a")
    if "\0" in text:
        raise UserError(f"{path}: is not a text file")
    return _normalised(text)


@contextmanager
def _opened(path: Path) -> Iterator[io.BufferedReader]:
    try:
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        raise UserError(f"{path}: no such file") from None
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"{path}: cannot be read: {error}") from None


def _normalised(text: str) -> str:
    text = re.sub(r"\r{1,3}\n|\r", "\n", text) if "\r" in text else text
    return unicodedata.normalize("NFC", text)


def _limited(read: Callable[[int], bytes], path: Path, known_size: int = 0) -> bytes:
    setting = os.environ.get(LIMIT_VARIABLE, str(USUAL_LIMIT))
    if not setting.isdecimal():
        raise UserError(f"{LIMIT_VARIABLE}: should be a whole number (got {setting!r})")
    data = bytearray()
    while max(known_size, len(data)) <= int(setting) * MEGABYTE:
        if not (more := read(MEGABYTE)):
            return bytes(data)
        data += more
    raise UserError(f"{path}: is past the limit of {setting} MB for text; raise {LIMIT_VARIABLE}")


def _decode(data: bytes, path: Path) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            raise UserError(f"{path}: is not valid {encoding} text: {error.reason}") from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        log.warning("%s:%d: not UTF-8; reading the file as Latin-1 (Windows-1252)", path, line)
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:  # UTF-16 without a mark: half of the first ASCII letter is zero
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None


def raw_blocks(path: Path, size: int) -> Iterator[bytes]:
    """The file's bytes, unzipped if need be."""
    with _opened(path) as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file
        while block := source.read(size):
            yield block


def streamed(path: Path) -> Iterator[str]:
    """What `read_text` gives for a file in UTF-8, without ever holding more than a block."""
    rest = b""
    for block in raw_blocks(path, BLOCK_BYTES):
        if len(rest) >= BLOCK_BYTES:
            raise NotStreamableError
        lines, end, rest = (rest + block).rpartition(b"\n")
        yield _cleaned(lines + end)
    yield _cleaned(rest).removesuffix("\x1a")


def decoded_blocks(path: Path) -> Iterator[str]:
    """The blocks of a file in any encoding, which is held whole."""
    text, start = read_text(path), 0
    while start < len(text):
        stop = text.find("\n", start + BLOCK_BYTES) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _cleaned(data: bytes) -> str:
    try:
        text = data.decode("utf-8").replace("\ufeff", "")
    except UnicodeDecodeError:
        raise NotStreamableError from None
    if "\0" in text:
        raise NotStreamableError
    return _normalised(text)
