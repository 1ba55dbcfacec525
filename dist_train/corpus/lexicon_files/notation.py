"""Taking from a lexicon's entries what is neither a word nor a phone, and their probabilities."""

import logging
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, takewhile
from pathlib import Path
from typing import TypeAlias

from dist_train.common.errors import Problems
from dist_train.corpus.lexicon_files.entries import NUMBER, Entry

log = logging.getLogger(__name__)

Weights: TypeAlias = dict[int, float]  # by the number of a line

PROBABILITY = re.compile(r"1([.,]0*)?|0?[.,]\d+|[\d.]+e-\d+")
MOST_NUMBERS = 4  # between a word and its phones

# HTK's [OUTSYM]; Julius may write it in braces, or after a class's "@LOGPROB word".
OUTPUT_SYMBOL = re.compile(r"(?:@-?[\d.]+ \S+ )?(?:\[([^\]]*)\]|\{([^\s{}]+)\})(?: |$)")
HTK_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)")
SURELY_HTK = re.compile(r"""\\['"].+|"'.+"|'".+'|.*\\[23][0-7]{2}.*""")
WORD_ENDS = "sp", "|"  # HTK's short pause, and wav2letter's boundary

ENCLOSED = re.compile(r"/([^/]+)/|\[([^\[\]]+)\]")
ONLY_ENCLOSED = re.compile(r"(?:(?:/[^/]+/|\[[^\[\]]+\])[,; ]*)+")
STRESSES, TIES = "\u02c8\u02cc", "\u0361\u035c"
BOUNDARY = re.compile(rf"[-.·‿|=+{STRESSES}]|#\d+")  # of syllables; Kaldi's disambiguation symbols


def plain_entries(
    entries: list[Entry], path: Path, problems: Problems
) -> tuple[list[Entry], Weights]:
    """The entries with only phones after their words, and the probabilities of those with one."""
    symbols = _symbols(entries)  # few, so a plain lexicon is known as such at once
    weights: Weights = {}
    is_htk = False
    if any(symbol.startswith(("[", "{")) for symbol in symbols) and not _are_enclosed(entries):
        given, entries = entries, _without_output_symbols(entries)
        is_htk = entries != given
    if any(map(NUMBER.fullmatch, symbols)):
        entries = list(_without_numbers(entries, weights, path, problems))
    if any(symbol.startswith(("/", "[")) for symbol in symbols) and _are_enclosed(entries):
        entries = _unenclosed(entries)
    for end in symbols.intersection(WORD_ENDS):
        ended = {word for _, word, phones in entries if phones[1:] and phones[-1] == end}
        if 2 * len(ended) > len({word for _, word, phones in entries if phones[1:]}):
            entries, is_htk = _without_pauses(entries, end), is_htk or end == "sp"
    if any(not symbol.isalnum() for symbol in symbols):
        entries = _without_boundaries(entries)
    words = "".join([word for _, word, _ in entries])
    if is_htk or "\\" in words or '"' in words:
        entries = [(n, _unquoted(word, is_htk), phones) for n, word, phones in entries]
    return entries, weights


def _symbols(entries: list[Entry]) -> set[str]:
    return set(chain.from_iterable([fields for _, _, fields in entries]))


def _without_output_symbols(entries: list[Entry]) -> list[Entry]:
    found = [OUTPUT_SYMBOL.match(" ".join(fields)) for _, _, fields in entries]
    outputs = [each and (each[1] or each[2]) for each in found]
    # A grammar of Julius has the number of a category in the place of the word.
    by_category = "<s>" in outputs and all(word.isdecimal() for _, word, _ in entries)
    is_usual = 2 * sum(bool(each and each.string[each.end() :]) for each in found) > len(found)
    plain = []
    for (number, word, fields), symbol, output in zip(entries, found, outputs, strict=True):
        if symbol and not (rest := symbol.string[symbol.end() :].split()) and not output:
            continue  # HTK's ends of a sentence may be neither written nor spoken
        if symbol and (rest or is_usual):  # alone, it may be the phone of a noise
            word, fields = "_".join(output.split()) if by_category and output else word, rest
        plain.append((number, word, fields))
    return plain


def _unquoted(word: str, is_htk: bool) -> str:
    """Undo HTK's quotes and backslashes, which write other alphabets as bytes in octal."""
    if not (is_htk or SURELY_HTK.fullmatch(word)):
        return word
    if len(word) > 2 and word[0] == word[-1] and word[0] in "'\"":
        word = word[1:-1]
    data = HTK_ESCAPE.sub(lambda c: bytes([int(c[1], 8)]) if c[1][1:] else c[1], word.encode())
    try:
        plain = unicodedata.normalize("NFC", data.decode())
    except UnicodeDecodeError:
        plain = data.decode("latin-1")
    return plain if plain.isprintable() and " " not in plain else word


def _without_pauses(entries: list[Entry], end: str) -> list[Entry]:
    """Drop the pause that ends each word, as silence is optional after any."""
    return [
        (number, word, phones[:-1] if phones[1:] and phones[-1] in (end, "sil") else phones)
        for number, word, phones in entries
    ]


def _without_numbers(
    entries: list[Entry], weights: Weights, path: Path, problems: Problems
) -> Iterator[Entry]:
    """Move each entry's first number to `weights`, and read past the three about silence."""
    numbers = set(filter(NUMBER.fullmatch, _symbols(entries)))
    is_weight = _weight_test([fields for _, _, fields in entries if fields], numbers, path)
    for number, word, fields in entries:
        if fields and fields[0] in numbers and fields != [word] and is_weight(fields):
            weights[number] = float(fields[0].replace(",", "."))
            if not 0 <= weights[number] < math.inf:
                cause = f"the probability of '{word}' should be 0 to 1 (got {fields[0]})"
                problems.add(f"{path}:{number}", cause)
            fields = fields[_leading(fields, numbers) :]
        yield number, word, fields


def _weight_test(
    rows: list[list[str]], numbers: set[str], path: Path
) -> Callable[[list[str]], bool]:
    """How to tell whether the number that starts a row is its weight.

    A whole number may be a phone instead: X-SAMPA's vowels 1, 2 and 9, a tone, or a learned unit.
    """
    firsts = {row[0] for row in rows}
    if all(map(PROBABILITY.fullmatch, firsts)) and any(row[1:] for row in rows):
        return lambda _: True
    has_digits = any(
        field.isdecimal() for row in rows for field in row[_leading(row, numbers) or 1 :]
    )
    are_counts = all(row[0].isdecimal() and row[1:] for row in rows) and not has_digits
    if are_counts and any(len(first) > 1 for first in firsts):
        log.warning("%s: the whole number after each word is taken for its count", path)
        return lambda _: True
    has_fractions = any(not first.isdecimal() for first in firsts & numbers)

    def is_weight(row: list[str]) -> bool:
        count = _leading(row, numbers)
        may_be = count > 1 or (row[0] in ("0", "1") and len(row) > 1 and not has_digits)
        return not "".join(row[:count]).isdecimal() or (has_fractions and may_be)

    return is_weight


def _leading(fields: list[str], numbers: set[str]) -> int:
    """How many of the fields after a word may come before its phones."""
    count = len(list(takewhile(numbers.__contains__, fields[:MOST_NUMBERS])))
    if count == MOST_NUMBERS < len(fields) and fields[-1] not in numbers:
        return count
    # After the probability, whole numbers alone are phones, unless they fill the columns.
    return 1 if "".join(fields[1:count]).isdecimal() else count


def _are_enclosed(entries: list[Entry]) -> bool:
    """Whether pronunciations stand in slashes or brackets, as printed dictionaries have them."""
    spoken = [fields for _, word, fields in entries if word[0] not in "[<"]
    return 2 * sum(bool(ONLY_ENCLOSED.fullmatch(" ".join(each))) for each in spoken) > len(spoken)


def _unenclosed(entries: list[Entry]) -> list[Entry]:
    """An entry for each of `/kæt/, /kat/`, in phones."""
    ways = []
    for number, word, fields in entries:
        if ONLY_ENCLOSED.fullmatch(text := " ".join(fields)):
            ways += [(number, word, a or b, True) for a, b in ENCLOSED.findall(text)]
        else:
            ways.append((number, word, text, False))
    # Spaces may also part syllables, which are longer than phones, and less often.
    pieces = [piece for _, _, way, _ in ways for piece in way.split()]
    short = sum(piece.isascii() or len(_segments(piece)) <= 2 for piece in pieces)
    in_phones = 2 * sum(" " in way[2] for way in ways) > len(ways) and 4 * short > 3 * len(pieces)
    return [
        (number, word, _segments(way) if enclosed and not in_phones else way.split())
        for number, word, way, enclosed in ways
    ]


def _segments(ipa: str) -> list[str]:
    """Part IPA into letters, each with its diacritics, its length, its tone and what it is tied to.

    Stresses and syllable marks are dropped.
    """
    phones: list[str] = []
    for sign in ipa:
        if sign.isspace() or sign in "()'\u200d" or BOUNDARY.fullmatch(sign):
            continue
        modifies = unicodedata.category(sign) in ("Mn", "Me", "Lm", "Sk", "No") or sign in ":\\"
        if phones and (modifies or phones[-1][-1] in TIES):
            phones[-1] += sign
        else:
            phones.append(sign)
    return phones


def _without_boundaries(entries: list[Entry]) -> list[Entry]:
    """Drop the marks between phones, unless they spell words, as in a lexicon of letters."""
    marks = {
        mark
        for mark in filter(BOUNDARY.fullmatch, _symbols(entries))
        if any(mark in phones and phones[1:] and mark not in word for _, word, phones in entries)
    }
    if not marks:
        return entries
    return [
        (number, word, [phone for phone in phones if phone not in marks] or phones)
        for number, word, phones in entries
    ]
