"""Transcript files: NIST trn (`WORD WORD (id)`) and Kaldi text (`id WORD WORD`)."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.storage import write_text
from dist_train.common.text import Line, read_lines
from dist_train.corpus.tables import Table, by_id, id_first, id_last

WordsById = Mapping[str, Sequence[str]]

OPENING = re.compile(r"(?<!\S)\(")
ESCAPED_ID = re.compile(r"(?<!\S)\(((?:[^()\\]|\\[()\\])*)\)$")
ID_AND_VARIANT = re.compile(r"\S*\d\s.*\S\(\d\)")  # Kaldi's `u1 YES(2)`


def trn_line(utterance: str, words: Sequence[str]) -> str:
    """A line of trn. The brackets of an id get backslashes if it would be misread without them."""
    line = " ".join([*words, f"({utterance})"])
    with suppress(ValueError):
        if split_trn(line)[0] == utterance.strip():
            return line
    escaped = re.sub(r"[()\\]", r"\\\g<0>", utterance)
    return " ".join([*words, f"({escaped})"])


def split_trn(text: str) -> tuple[str, str]:
    """Split a line of trn into its id and its words, or raise ValueError.

    Either may hold brackets. If those of the id are not paired, it starts at the last opening one.
    """
    if "\\" in text and (escaped := ESCAPED_ID.search(text)) and re.search(r"[()]", escaped[1]):
        return re.sub(r"\\(.)", r"\1", escaped[1]).strip(), text[: escaped.start()].strip()
    with suppress(ValueError):
        key, words = id_last(text)
        if text[len(words)].isspace() or words.count("(") <= words.count(")"):
            return key, words
    starts = [found.start() for found in OPENING.finditer(text)]
    if starts and text.endswith(")") and (key := text[starts[-1] + 1 : -1].strip()):
        return key, text[: starts[-1]].strip()
    return id_last(text)


def write_trn(path: Path, transcripts: WordsById) -> None:
    write_text(path, "".join(trn_line(key, transcripts[key]) + "\n" for key in sorted(transcripts)))


def read_transcripts(path: Path, problems: Problems) -> Table:
    """Read transcripts by id, in either form."""
    return transcripts_by_id(read_lines(path), path, problems)


def transcripts_by_id(lines: Sequence[Line], path: Path, problems: Problems) -> Table:
    return by_id(lines, split_trn if is_trn(lines, path) else id_first, problems)


def is_trn(lines: Sequence[Line], path: Path) -> bool:
    """Whether the file is named so, or most of its lines end in an id in brackets."""
    bracketed = sum(text.endswith(")") and not ID_AND_VARIANT.fullmatch(text) for _, text in lines)
    return path.suffix == ".trn" or 2 * bracketed > len(lines)
