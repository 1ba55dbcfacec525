"""Transcript files: NIST trn (`WORD WORD (id)`) and Kaldi text (`id WORD WORD`)."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.storage import write_text
from dist_train.common.text import read_lines
from dist_train.corpus.tables import Table, by_id, id_first, id_last

WordsById = Mapping[str, Sequence[str]]


def trn_line(utterance: str, words: Sequence[str]) -> str:
    return " ".join([*words, f"({utterance})"])


def write_trn(path: Path, transcripts: WordsById) -> None:
    write_text(path, "".join(trn_line(key, transcripts[key]) + "\n" for key in sorted(transcripts)))


def read_transcripts(path: Path, problems: Problems) -> Table:
    """Read transcripts by id: as trn if the file is named so or most lines end in a bracket."""
    lines = read_lines(path)
    bracketed = sum(line.text.endswith(")") for line in lines)
    is_trn = path.suffix == ".trn" or 2 * bracketed > len(lines)
    return by_id(lines, id_last if is_trn else id_first, problems)
