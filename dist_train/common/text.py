"""The one place where users' text files are decoded."""

import codecs
import gzip
import logging
import re
import unicodedata
import zlib
from pathlib import Path
from typing import NamedTuple

from dist_train.common.errors import UserError

log = logging.getLogger(__name__)

GZIP_MAGIC = b"\x1f\x8b"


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
        data = path.read_bytes()
        if data.startswith(GZIP_MAGIC):
            data = gzip.decompress(data)
    except FileNotFoundError:
        raise UserError(f"{path}: no such file") from None
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"{path}: cannot be read: {error}") from None
    # Joining files leaves byte-order marks in mid-text; DOS ends a file with Ctrl-Z.
    text = _decode(data, path).replace("\ufeff", "").removesuffix("\x1a")
    if "\0" in text:
        raise UserError(f"{path}: is not a text file")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))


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
