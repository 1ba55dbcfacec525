"""Judging the encoding of a text file, and refusing one that could only be guessed."""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from dist_train.common.errors import UserError

log = logging.getLogger(__name__)

PACKED = {
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK\x03\x04",
}
LONGEST_LINE, MOST_WORDS = 2**22, 10_000  # that are judged

# These are about bytes as Windows-1252 shows them, where accented letters stand among plain ones.
WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
PUNCTUATION = b"\x84\x85\x91\x92\x93\x94\x95\x96\x97\xa0\xa1\xab\xad\xb4\xb7\xbb\xbf"
LETTER = rb"[A-Za-z\xc0-\xff]"
NOT_WESTERN = re.compile(
    rb"^[\x80-\xff]{2,}$|[\x80-\xff]{4}"  # another alphabet, or two bytes for each character
    rb"|[\x81\x83\x8d\x8f\x90\x9d]"  # no character, or Shift-JIS's katakana
    rb"|%b[\x80\x82\x86-\x89\xa1-\xac\xae-\xb3\xb5\xb6\xb8-\xbf]%b" % (LETTER, LETTER)  # a symbol
)
CUT_OFF = re.compile(rb"[a-z]\xc3\s*$|\xe2\x80")  # the first bytes of UTF-8's accents and quotes
UNDEFINED = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")  # in Windows-1252


@dataclass
class _Evidence:
    """What the bytes beyond ASCII say about a file that may not be UTF-8."""

    valid: int = 0  # characters
    invalid: int = 0
    sound_lines: int = 0  # among the lines that were looked at, as are these two
    broken_lines: list[int] = field(default_factory=list)
    words: list[bytes] = field(default_factory=list)  # of the broken lines
    has_undefined: bool = False

    def add(self, block: bytes, first_line: int) -> None:
        text = block.decode("utf-8", "replace")
        invalid = text.count("\ufffd") - block.count("\ufffd".encode())
        self.invalid += invalid
        self.valid += len(text) - len(text.encode("ascii", "ignore")) - invalid
        self.has_undefined |= bool(invalid and UNDEFINED.search(block))
        for number, line in enumerate(block.splitlines(), first_line) if invalid else ():
            if len(self.words) >= MOST_WORDS:
                break
            if line.decode("utf-8", "ignore").encode() != line:
                self.broken_lines.append(number)
                self.words += [word for word in WORD.findall(line) if not word.isascii()]
            elif not line.isascii():
                self.sound_lines += 1

    def share(self, pattern: re.Pattern[bytes]) -> float:
        matches = sum(bool(pattern.search(word.strip(PUNCTUATION))) for word in self.words)
        return matches / len(self.words)


def encoding_of(blocks: Iterable[bytes], path: Path) -> str:
    """The encoding of a file with these bytes: one of Unicode's, or else Western European."""
    blocks = iter(blocks)
    head = next(blocks, b"")
    for packer, magic in PACKED.items():
        if re.match(magic, head):
            raise UserError(f"{path}: is packed with {packer}; unpack it, or use gzip")
    if encoding := _wide_encoding(head):
        return encoding
    evidence, line = _Evidence(), 1
    for block in _cut_at_lines(chain([head], blocks)):
        if b"\0" in block:
            raise UserError(f"{path}: is not a text file")
        if not block.isascii():
            evidence.add(block, line)
        line += block.count(b"\n")
    return _legacy_encoding(evidence, path) if evidence.invalid else "utf-8"


def _wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:  # UTF-16 without a mark: half of the first ASCII letter is zero
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def _cut_at_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The same bytes, in blocks that part no character of UTF-8."""
    rest = b""
    for block in blocks:
        block = rest + block
        end = block.rfind(b"\n") + 1
        if not end and len(block) > LONGEST_LINE:
            end = max(len(block.rstrip(bytes(range(0x80, 0xC0)))), len(block) - 3) - 1
        yield block[:end]
        rest = block[end:]
    yield rest


def _legacy_encoding(evidence: _Evidence, path: Path) -> str:
    lines = evidence.broken_lines
    is_damaged = evidence.valid >= evidence.invalid or evidence.share(CUT_OFF) == 1
    if not is_damaged and evidence.share(NOT_WESTERN) > 1 / 4:
        raise UserError(
            f"{path}:{lines[0]}: is neither UTF-8 nor Latin-1, but perhaps GBK, Shift-JIS, KOI8 or "
            "Windows-1251; convert the file to UTF-8, as with `iconv -f ENCODING -t UTF-8`"
        )
    # Encodings of two bytes form a line of UTF-8 by chance, but Latin-1 hardly ever does.
    if is_damaged or 20 * evidence.sound_lines > len(lines):
        cause = "is not valid UTF-8: a character is cut off, or is in another encoding"
        raise UserError(*(f"{path}:{line}: {cause}" for line in lines))
    encoding = "latin-1" if evidence.has_undefined else "cp1252"
    log.warning(
        "%s:%d: not UTF-8; reading the file as Latin-1 (Windows-1252), which gives '%s'; "
        "if that is wrong, convert it to UTF-8",
        *(path, lines[0], evidence.words[0][:40].decode(encoding)),
    )
    return encoding
