"""The one place where users' text files are decoded."""

import codecs
import gzip
import io
import logging
import os
import re
import unicodedata
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from dist_train.common.errors import UserError

log = logging.getLogger(__name__)

GZIP_MAGIC = b"\x1f\x8b"
LIMIT_VARIABLE, USUAL_LIMIT, MEGABYTE = "DIST_TRAIN_MAX_TEXT_MB", 1000, 10**6


class Line(NamedTuple):
    place: str  # "file:number", for messages
    text: str


def read_lines(path: Path) -> list[Line]:
    """The file's non-blank lines, stripped."""
    numbered = enumerate(read_text(path).split("\n"), start=1)
    return [Line(f"{path}:{number}", text.strip()) for number, text in numbered if text.strip()]


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or Latin-1, plain or gzipped, with composed accents and LF line ends."""
    try:
        with path.open("rb") as file:
            data = _limited(file.read, path, os.fstat(file.fileno()).st_size)
        if data.startswith(GZIP_MAGIC):
            data = _limited(gzip.GzipFile(fileobj=io.BytesIO(data)).read, path)
    except FileNotFoundError:
        raise UserError(f"{path}: no such file") from None
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"{path}: cannot be read: {error}") from None
    # Joining files leaves byte-order marks in mid-text; DOS ends a file with Ctrl-Z.
    text = _decode(data, path).replace("\ufeff", "").removesuffix("\x1a")
    if "\0" in text:
        raise UserError(f"{path}: is not a text file")
    return unicodedata.normalize("NFC", re.sub(r"\r{1,3}\n|\r", "\n", text))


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
