"""The rows of a manifest, in CSV, TSV or JSON, under the names that we have for its columns."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

from dist_train.common.csv_files import CsvRow, read_rows
from dist_train.common.errors import Problems, UserError
from dist_train.common.records import as_seconds, as_text
from dist_train.corpus.audio_names import is_audio_name
from dist_train.corpus.findings import note
from dist_train.corpus.layouts.json_manifests import read_manifest_records
from dist_train.corpus.layouts.passages import Passage, checked_times

Columns: TypeAlias = dict[str, str]  # of one row, by our names

HEADINGS = {  # letters only, in lower case
    "path": "path filepath audiofilepath audiopath wavpath wavfilename filename audiofile file "
    "audio wav recording wavfile audiofilename",
    "text": "text transcript transcription sentence words wrd txt normalizedtext textnormalized "
    "normalisedtext rawtext transcripts",
    "label": "label class category classname target",
    "id": "id uttid utteranceid key",
    "speaker": "speaker speakerid spk spkid clientid",
    "set": "set split subset",
    "start": "start starts starttime begin offset begintime startsec startseconds startms "
    "startsample",
    "end": "end ends endtime stop stoptime endsec endseconds endms endsample",
    "duration": "duration",
}
NEEDED = "'path', and 'text' or 'label'"
MILLISECONDS = re.compile(r".*[_ (\[]ms[)\]]?", re.IGNORECASE)
# The unit of a row's times, where the headings tell it, is a cell of this name.
UNIT, IN_MILLISECONDS, PERHAPS_SAMPLES = "unit", "ms", "samples"


def read_cells(manifest: Path, problems: Problems) -> Iterator[tuple[str, Columns]]:
    """Each row's place, and its cells in the columns that we know."""
    if manifest.name.lower().removesuffix(".gz").endswith((".json", ".jsonl")):
        return _of_records(manifest, problems)
    return read_table(manifest, read_rows(manifest), problems)


def as_passage(place: str, cells: Columns, per_second: float = 1) -> Passage:
    """What a row says. A duration without a start is ignored, as it is often rounded."""
    if cells.get(UNIT) == IN_MILLISECONDS:
        per_second = 1000
    start, last = (
        as_seconds(cells.get("start") or "0") / per_second,
        as_seconds(cells.get("end") or "-1"),
    )
    is_open = last == -1 or (cells.get(UNIT) == PERHAPS_SAMPLES and start == last == 0)
    end = None if is_open else last / per_second
    if last == -1 and cells.get("start") and cells.get("duration"):
        end = start + as_seconds(cells["duration"]) / per_second
    text, speaker = cells.get("text") or cells.get("label", ""), cells.get("speaker", "")
    return Passage(place, text, speaker, *checked_times(start, end), id=cells.get("id", ""))


def _of_records(manifest: Path, problems: Problems) -> Iterator[tuple[str, Columns]]:
    lacking, has_rows = [], False
    for place, fields in read_manifest_records(manifest, problems):
        for key in ("audio", "wav"):  # as Hugging Face and SpeechBrain nest them
            if isinstance(inner := fields.get(key), dict):
                fields |= {name: inner[name] for name in ("start", "stop") if name in inner}
                fields[key] = inner.get("path") or inner.get("file")
        keys = list(fields)
        if not _are_enough(columns := headings(keys)):
            lacking.append(
                f"{place}: needs the keys {NEEDED}; it has: {', '.join(map(ascii, keys))}"
            )
            continue
        if not has_rows:
            _note_columns(keys, columns)
        has_rows = True
        with problems.catching(place):
            cells = {name: as_text(fields[keys[n]], name) for name, n in columns.items()}
            yield place, cells | _unit(keys, columns)
    problems.include(UserError(*lacking if has_rows else lacking[:1]))


def read_table(
    table: Path, rows: list[CsvRow], problems: Problems, naming: str = "path"
) -> Iterator[tuple[str, Columns]]:
    """Read the rows of a CSV or TSV file, in which the column `naming` may stand for the path.

    What stands above the heading is a title.
    """
    columns, heading, body = _columns(table, [row for row in rows if not _is_comment(row)], naming)
    _note_columns(heading, columns)
    width, unit = len(heading), _unit(heading, columns)
    for place, cells in body:
        if headings(cells) == columns:  # joined files repeat it
            continue
        if any(cells[width:]):
            problems.add(place, f"has more than the table's {width} cells; quote a delimiter")
            continue
        padded = cells + [""] * width
        yield place, {name: padded[index] for name, index in columns.items()} | unit


def _note_columns(heading: Sequence[str], columns: dict[str, int]) -> None:
    taken = ", ".join(f"{heading[n]!r} is the {name}" for name, n in columns.items())
    others = ", ".join(repr(h) for n, h in enumerate(heading) if h and n not in columns.values())
    note(f"Columns: {taken}{f'; not used: {others}' if others else ''}.")


def _unit(heading: Sequence[str], columns: dict[str, int]) -> Columns:
    times = [heading[columns[name]] for name in ("start", "end") if name in columns]
    if times and all(map(MILLISECONDS.fullmatch, times)):
        return {UNIT: IN_MILLISECONDS}
    end = heading[columns["end"]].lower() if "end" in columns else ""
    return {UNIT: PERHAPS_SAMPLES} if end == "stop" or "sample" in end else {}  # as in SpeechBrain


def _is_comment(row: CsvRow) -> bool:
    is_data = any(map(is_audio_name, row.cells)) and not row.cells[0].startswith("# ")
    return row.cells[0].startswith("#") and not is_data and "path" not in headings(row.cells)


def _columns(
    table: Path, rows: list[CsvRow], naming: str
) -> tuple[dict[str, int], list[str], list[CsvRow]]:
    """The index of each known column, the headings of all columns, and the rows of data."""
    for index, (place, cells) in enumerate(rows):
        if _are_enough(named := headings(cells), naming):
            return named, cells, rows[index + 1 :]
        filled = [column for column, cell in enumerate(cells) if cell]
        audio = [column for column in filled if is_audio_name(cells[column])]
        if audio and len(filled) == 2:
            (label,) = set(filled) - {audio[0]}
            numbers = [f"column {n + 1}" for n in range(filled[-1] + 1)]
            return {"path": audio[0], "label": label}, numbers, rows[index:]
        if audio:
            raise UserError(
                f"{place}: is not a path and a label, so a row above it must name the columns "
                + NEEDED
            )
    raise UserError(f"{table}: has neither the columns {NEEDED}, nor an audio file")


def _are_enough(columns: dict[str, int], naming: str = "path") -> bool:
    return ("path" in columns or naming in columns) and ("text" in columns or "label" in columns)


def headings(cells: Iterable[str]) -> dict[str, int]:
    """The index of each known column. Of several candidates, the plainest heading wins."""
    plain = [re.sub(r"\([^()]*\)|[^a-z]", "", cell.lower()) for cell in cells]
    found = {name: [w for w in words.split() if w in plain] for name, words in HEADINGS.items()}
    return {name: plain.index(words[0]) for name, words in found.items() if words}
