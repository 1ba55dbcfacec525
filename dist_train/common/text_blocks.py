"""Reading a text file that is too large to hold, in blocks of whole lines."""

import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from dist_train.common.errors import UserError
from dist_train.common.text import GZIP_MAGIC, read_text

BLOCK_BYTES = 2**22


class NotStreamableError(Exception):
    """The file is not lines of UTF-8, so its encoding must be judged from the whole of it."""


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
    text = re.sub(r"\r{1,3}\n|\r", "\n", text) if "\r" in text else text
    return unicodedata.normalize("NFC", text)
