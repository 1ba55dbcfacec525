"""Transcript files: NIST trn (`WORD WORD (id)`) and Kaldi text (`id WORD WORD`)."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.storage import write_text
from dist_train.common.text import read_lines
from dist_train.corpus.tables import Table, by_id, id_first, id_last


def trn_line(utterance: str, words: Sequence[str]) -> str:
    return " ".join([*words, f"({utterance})"])


def write_trn(path: Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    write_text(path, "".join(trn_line(key, transcripts[key]) + "\n" for key in sorted(transcripts)))


def read_transcripts(path: Path, problems: Problems) -> Table:
    """A file is trn if it is named so or most of its lines end in a bracket."""
    lines = read_lines(path)
    bracketed = sum(line.text.endswith(")") for line in lines)
    is_trn = path.suffix == ".trn" or 2 * bracketed > len(lines)
    return by_id(lines, id_last if is_trn else id_first, problems)
