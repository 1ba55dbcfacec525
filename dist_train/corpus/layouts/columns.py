"""The rows of a manifest, in CSV, TSV or JSON, under the names that we have for its columns."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

from dist_train.common.csv_files import CsvRow, read_rows
from dist_train.common.errors import Problems, UserError
from dist_train.common.records import as_text, read_records
from dist_train.corpus.audio import is_audio_name

Columns: TypeAlias = dict[str, str]  # of one row, by our names

HEADINGS = {  # letters only, in lower case
    "path": "path filepath audiofilepath audiopath wavpath wavfilename filename audiofile file "
    "audio wav recording",
    "text": "text transcript transcription sentence words wrd",
    "label": "label class category classname target",
    "id": "id uttid utteranceid key",
    "speaker": "speaker speakerid spk spkid clientid",
    "set": "set split subset",
    "start": "start starts starttime begin offset",
    "end": "end ends endtime stop",
    "duration": "duration",
}
NEEDED = "'path', and 'text' or 'label'"


def read_cells(manifest: Path, problems: Problems) -> Iterator[tuple[str, Columns]]:
    """Each row's place, and its cells in the columns that we know."""
    is_json = manifest.name.lower().removesuffix(".gz").endswith((".json", ".jsonl"))
    return (_of_records if is_json else _of_table)(manifest, problems)


def _of_records(manifest: Path, problems: Problems) -> Iterator[tuple[str, Columns]]:
    for place, fields in read_records(manifest, problems):
        if isinstance(audio := fields.get("audio"), dict):  # as Hugging Face has it
            fields["audio"] = audio.get("path")
        keys = list(fields)
        with problems.catching(place):
            if not _are_enough(columns := _headings(keys)):
                raise ValueError(f"needs the keys {NEEDED}; it has: {', '.join(map(ascii, keys))}")
            yield place, {name: as_text(fields[keys[n]], name) for name, n in columns.items()}


def _of_table(table: Path, problems: Problems) -> Iterator[tuple[str, Columns]]:
    """Read the rows of a CSV or TSV file. What stands above the heading is a title."""
    rows = [row for row in read_rows(table) if not _is_comment(row)]
    columns, width, body = _columns(table, rows)
    for place, cells in body:
        if _headings(cells) == columns:  # joined files repeat it
            continue
        if any(cells[width:]):
            problems.add(place, f"has more than the table's {width} cells; quote a delimiter")
            continue
        padded = cells + [""] * width
        yield place, {name: padded[index] for name, index in columns.items()}


def _is_comment(row: CsvRow) -> bool:
    is_data = any(map(is_audio_name, row.cells)) and not row.cells[0].startswith("# ")
    return row.cells[0].startswith("#") and not is_data and "path" not in _headings(row.cells)


def _columns(table: Path, rows: list[CsvRow]) -> tuple[dict[str, int], int, list[CsvRow]]:
    """The index of each known column, the number of all columns, and the rows of data."""
    for index, (place, cells) in enumerate(rows):
        if _are_enough(named := _headings(cells)):
            return named, len(cells), rows[index + 1 :]
        filled = [column for column, cell in enumerate(cells) if cell]
        audio = [column for column in filled if is_audio_name(cells[column])]
        if audio and len(filled) == 2:
            (label,) = set(filled) - {audio[0]}
            return {"path": audio[0], "label": label}, filled[-1] + 1, rows[index:]
        if audio:
            raise UserError(
                f"{place}: is not a path and a label, so a row above it must name the columns "
                + NEEDED
            )
    raise UserError(f"{table}: has neither the columns {NEEDED}, nor an audio file")


def _are_enough(columns: dict[str, int]) -> bool:
    return "path" in columns and ("text" in columns or "label" in columns)


def _headings(cells: Iterable[str]) -> dict[str, int]:
    """The index of each known column. Of several candidates, the plainest heading wins."""
    plain = [re.sub(r"\([^()]*\)|[^a-z]", "", cell.lower()) for cell in cells]
    found = {name: [w for w in words.split() if w in plain] for name, words in HEADINGS.items()}
    return {name: plain.index(words[0]) for name, words in found.items() if words}
