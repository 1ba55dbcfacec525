"""Tables as spreadsheets save them: any usual delimiter, quotes, titles and empty rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from dist_train.common.errors import UserError
from dist_train.common.storage import write_text
from dist_train.common.text import read_text

DELIMITERS = "\t;,|"  # in a tie the first wins: a semicolon's cells may hold decimal commas
DECLARED = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)  # Excel's first line
BAR_FIRST = re.compile(r'[^\t;,"\n]*\|')


class CsvRow(NamedTuple):
    place: str  # "file:line", for messages
    cells: list[str]  # stripped


def read_rows(path: Path) -> list[CsvRow]:
    """Read the non-empty rows, split at whichever delimiter gives the most regular table."""
    text = read_text(path)
    if declared := DECLARED.match(text):
        return _split("\n" + text[declared.end() :], declared[1], path)
    tables, faults = [], []
    # Every sentence of a table with bars may hold a comma, but its first cell, a name, does not.
    has_bars = BAR_FIRST.match(text) and _split_plainly(text, "|", path)
    for delimiter in "|" if has_bars else DELIMITERS:
        try:
            tables.append(_split(text, delimiter, path))
        except UserError as error:
            faults.append(error)
    unquoted = _split_plainly(text, "|" if has_bars else "\t", path)
    if unquoted and _regularity(unquoted) > max(map(_regularity, tables), default=0):
        return unquoted
    best = max(tables, key=_regularity, default=[])
    if faults and not _regularity(best):
        raise faults[-1]
    return best


def _split(text: str, delimiter: str, path: Path) -> list[CsvRow]:
    spaced = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(
        io.StringIO(spaced), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(CsvRow(f"{path}:{line}", [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise UserError(f"{path}:{line}: has a stray or open quote ({error})") from None
    return [row for row in rows if any(row.cells)]


def _split_plainly(text: str, delimiter: str, path: Path) -> list[CsvRow]:
    """Split with quotes as plain text, as Common Voice and LJSpeech do, if all rows are as wide."""
    lines = [
        (n, line.split(delimiter)) for n, line in enumerate(text.split("\n"), 1) if line.strip()
    ]
    rows = [CsvRow(f"{path}:{number}", [cell.strip() for cell in cells]) for number, cells in lines]
    return rows if _regularity(rows) == len(rows) else []


def _regularity(rows: list[CsvRow]) -> int:
    """How many rows have the commonest width, of those with several cells."""
    return max(Counter(len(row.cells) for row in rows if len(row.cells) > 1).values(), default=0)


def write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_written, row) for row in rows)
    write_text(path, text.getvalue())


def _written(cell: object) -> object:
    if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")):
        return f"'{cell}"  # or a spreadsheet would run it as a formula
    return round(cell, 2) if isinstance(cell, float) else cell
