"""Splitting a lexicon into entries: a word, and the fields that follow it."""

import csv
import logging
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from dist_train.common.errors import Problems, UserError

log = logging.getLogger(__name__)

Entry: TypeAlias = tuple[int, str, list[str]]  # the number of its line, the word, and the rest

COMMENT = re.compile(r"^(;;|##|//\s).*|(^|\s)#(\s.*|$)")
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")
STRUCTURED = {
    "XML": re.compile(r"\s*<(\?xml|lexicon[\s>])"),
    "JSON": re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:'),
}
DELIMITED = re.compile(r'("[^"]*"|[^\s,;|]+)([,;|]|(?<=")\t)')
HEADINGS = re.compile(r"(words?|orthography)\s+(phones|phonemes|pron\w*|transcription|ipa)", re.I)

SCHEME_ENTRY = re.compile(r'\(\s*"((?:[^"\\\n]|\\.)+)"\s+(?:[^\s()"]+|\([^()]*\))\s*(?=\()')
SCHEME_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*")|;.*')
SCHEME_TOKEN = re.compile(r'[()]|"[^"\n]*"|[^\s()]+')


def read_entries(text: str, path: Path, problems: Problems) -> list[Entry]:
    """The entries of a file of lines, of a spreadsheet's table, or of Festival's Scheme."""
    for name, start in STRUCTURED.items():
        if start.match(text):
            raise UserError(f"{path}: is {name}; a lexicon has a word and its phones on each line")
    if '"' in text and SCHEME_ENTRY.search(text):
        return list(_festival_entries(text, path, problems))
    lines = text.split("\n")
    if "#" in text or ";;" in text or "//" in text:
        lines = [_without_comment(line.strip()) for line in lines]
    if path.suffix == ".voca":  # Julius heads each category of words with "% NAME"
        lines = ["" if line.startswith("%") else line for line in lines]
    rows = enumerate(map(str.split, _word_and_phone_columns(_with_tabs(lines), path)), start=1)
    # One string for each phone takes a third of the memory.
    entries = [(number, row[0], list(map(sys.intern, row[1:]))) for number, row in rows if row]
    if entries and HEADINGS.fullmatch(" ".join([entries[0][1], *entries[0][2]])):
        del entries[0]
    return entries


def _without_comment(line: str) -> str:
    return COMMENT.sub("", line) if "#" in line or line.startswith((";;", "//")) else line


def _with_tabs(lines: list[str]) -> list[str]:
    """The lines of a spreadsheet's table with tabs between their cells, and without quotes."""
    first = DELIMITED.match(next(filter(None, lines), ""))
    if not first or (first[2] != "\t" and "\t" in first.string):
        return lines
    full = [line for line in lines if line.strip()]
    delimited = sum(bool(DELIMITED.match(line)) for line in full)
    if 2 * delimited <= len(full) or not all(first[2] in line for line in full):
        return lines
    try:
        return ["\t".join(next(csv.reader([line], delimiter=first[2]))) for line in lines]
    except csv.Error:  # a field of over 128 kB
        return lines


def _word_and_phone_columns(lines: list[str], path: Path) -> list[str]:
    """Blank what a table holds besides single words, their numbers and their phones."""
    tabbed = sum("\t" in line.strip() for line in lines if "\t" in line)
    if 2 * tabbed <= len(lines) - lines.count(""):
        return lines
    lines = _without_notes(lines, path)
    words = [line.strip().rpartition("\t")[0].partition("\t")[0] for line in lines]
    phrases = {index for index, word in enumerate(words) if _is_phrase(word)}
    if not 0 < 2 * len(phrases) <= tabbed:
        return lines
    warning = "%s:%d: %d entries of several words, such as '%s', are left out"
    log.warning(warning, path, min(phrases) + 1, len(phrases), words[min(phrases)])
    return ["" if index in phrases else line for index, line in enumerate(lines)]


def _without_notes(lines: list[str], path: Path) -> list[str]:
    """If only one column has spaces, keep it as the phones, with the word and its numbers."""
    spaced = {
        column
        for line in lines
        for column, cell in enumerate(_cells(line))
        if column and " " in cell and not _precedes_phones(cell)
    }
    if len(spaced) != 1:
        return lines
    column, kept, noted = min(spaced), list(lines), []
    for index, row in enumerate(map(_cells, lines)):
        if len(row) > max(column, 2) and not _precedes_phones(row[column]):
            # Text among numbers is a damaged number, which must not be passed over.
            between = row[1:column] if any(map(_precedes_phones, row[1:column])) else []
            if (cells := [row[0], *between, row[column]]) != row:
                kept[index] = "\t".join(cells)
                noted.append(index + 1)
    if noted:
        warning = "%s:%d: the phones are read from column %d, and the other text is passed over"
        log.warning(warning, path, noted[0], column + 1)
    return kept


def _cells(line: str) -> list[str]:
    return list(filter(None, map(str.strip, line.split("\t"))))


def _precedes_phones(cell: str) -> bool:
    """Whether it is an output symbol, or nothing but numbers."""
    return cell.startswith("[") or all(map(NUMBER.fullmatch, cell.split()))


def _is_phrase(cell: str) -> bool:
    words = cell.split()
    # A number with a no-break space, as in 10 000, is no word with a probability.
    return len(words) > 1 and (words[0].isdecimal() or not _precedes_phones(words[1]))


def _festival_entries(text: str, path: Path, problems: Problems) -> Iterator[Entry]:
    """Read `("word" pos (phones))`, and `("word" pos (((phones) stress) ...))` in syllables."""
    text = SCHEME_COMMENT.sub(lambda found: found[1] or "", text)
    starts = list(SCHEME_ENTRY.finditer(text))
    number, counted = 1, 0
    for start, stop in zip(starts, [*(each.start() for each in starts), None][1:], strict=True):
        number, counted = number + text.count("\n", counted, start.start()), start.start()
        word, depth = re.sub(r"\\(.)", r"\1", start[1]), 0
        atoms: dict[int, list[str]] = {}  # by their depth
        for token in SCHEME_TOKEN.findall(text[start.end() : stop]):
            if token not in "()":
                atoms.setdefault(depth, []).append(token.strip('"') or token)
            elif not (depth := depth + (1 if token == "(" else -1)):
                break
        phones = [phone for atom in atoms.get(max(atoms, default=0), []) for phone in atom.split()]
        if depth:
            problems.add(f"{path}:{number}", f"a bracket of '{word}' is not closed")
        elif word.split() != [word]:
            log.warning("%s:%d: '%s' is of several words, and is left out", path, number, word)
        else:
            yield number, word, phones
