"""A CSV of audio paths and labels, perhaps with speakers, sets and the times of segments."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from dist_train.common.errors import Problems, UserError
from dist_train.common.sheets import Row, read_rows
from dist_train.corpus.audio import is_audio_name
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import choose_sets, first_file
from dist_train.corpus.utterance import Layout, Recording, Utterance, labelled

DESCRIPTION = "a label file (labels.csv, or name the file itself)"
SUFFIXES = (".csv", ".tsv", ".txt")
HEADINGS = {  # letters only, in lower case
    "path": "path filepath file filename audio audiopath audiofile wav wavpath recording",
    "label": "label class category classname target",
    "speaker": "speaker speakerid spk",
    "set": "set split subset",
    "start": "start starts starttime begin",
    "end": "end ends endtime stop",
}
DEV_NAMES = ("valid", "validation", "val", "development")


def matches(path: Path) -> bool:
    return _table(path) is not None


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    table = _table(settings.path) or settings.path
    available: dict[str, list[Utterance]] = {}
    places: dict[str, str] = {}
    for place, cells in _records(table, problems):
        try:
            utterance = _utterance(place, cells, table.parent)
        except ValueError as error:
            problems.add(place, str(error))
            continue
        if places.setdefault(utterance.id, place) != place:
            problems.add(place, f"duplicate id '{utterance.id}', first at {places[utterance.id]}")
        available.setdefault(_set_name(cells, settings), []).append(utterance)
    if not available:
        raise UserError(f"{table}: has no usable row with an audio file and its label")
    sets = choose_sets(available, settings)
    for name in available.keys() - {settings.train, settings.dev, settings.test}:
        if name not in ("train", "dev", "test"):  # a slip must not drop rows
            problems.add(
                available[name][0].text_place,
                f"the set '{name}' has no role; name it in corpus.train, .dev or .test",
            )
    return labelled(sets)


def _table(path: Path) -> Path | None:
    if path.is_file():
        return path if path.name.lower().removesuffix(".gz").endswith(SUFFIXES) else None
    return first_file(path / f"labels{suffix}" for suffix in SUFFIXES[:2])


def _records(table: Path, problems: Problems) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row's place and its cells by column. What stands above the heading is a title."""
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


def _is_comment(row: Row) -> bool:
    is_data = any(map(is_audio_name, row.cells)) and not row.cells[0].startswith("# ")
    return row.cells[0].startswith("#") and not is_data and "path" not in _headings(row.cells)


def _columns(table: Path, rows: list[Row]) -> tuple[dict[str, int], int, list[Row]]:
    """The place of each known column, the number of all, and the rows of data."""
    for index, (place, cells) in enumerate(rows):
        if {"path", "label"} <= (named := _headings(cells)).keys():
            return named, len(cells), rows[index + 1 :]
        filled = [column for column, cell in enumerate(cells) if cell]
        audio = [column for column in filled if is_audio_name(cells[column])]
        if audio and len(filled) == 2:
            (label,) = set(filled) - {audio[0]}
            return {"path": audio[0], "label": label}, filled[-1] + 1, rows[index:]
        if audio:
            raise UserError(
                f"{place}: is not a path and a label, so a row above it must name the columns "
                "'path' and 'label'"
            )
    raise UserError(f"{table}: has neither the columns 'path' and 'label', nor an audio file")


def _headings(cells: list[str]) -> dict[str, int]:
    """Of several columns that may be one thing, the one with the plainest name."""
    plain = [re.sub(r"\(.*\)|[^a-z]", "", cell.lower()) for cell in cells]
    found = {
        name: [plain.index(w) for w in v.split() if w in plain] for name, v in HEADINGS.items()
    }
    return {name: columns[0] for name, columns in found.items() if columns}


def _utterance(place: str, cells: dict[str, str], folder: Path) -> Utterance:
    if empty := [name for name, cell in cells.items() if not cell and name not in ("start", "end")]:
        raise ValueError(f"has no {' and no '.join(empty)}")
    written = cells["path"].replace("\\", "/")
    if (path := first_file([folder / cells["path"], folder / written])) is None:
        raise ValueError(f"no such audio file: {folder / written}")
    start, end = _seconds(cells.get("start", "")) or 0.0, _seconds(cells.get("end", ""))
    end = None if end == -1 else end
    if start < 0 or (end is not None and end <= start):
        raise ValueError("a segment should have 0 <= start < end")
    source = " ".join(str(PurePosixPath(written).with_suffix("")).split())
    key = f"{source}@{start:.3f}-{'' if end is None else f'{end:.3f}'}" if start or end else source
    # Segments of one recording must not fall on both sides of a split.
    speaker, words = " ".join(cells.get("speaker", source).split()), tuple(cells["label"].split())
    return Utterance(key, speaker, Recording(path), words, start, end, place, place)


def _seconds(cell: str) -> float | None:
    if cell and not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d\d?)?", cell):
        raise ValueError(f"'{cell}' is not a time in seconds")
    return float(cell.replace(",", ".")) if cell else None


def _set_name(cells: dict[str, str], settings: CorpusSettings) -> str:
    name = cells.get("set", settings.train)
    if name in (settings.train, settings.dev, settings.test):
        return name
    return "dev" if name.lower() in DEV_NAMES else name.lower()
