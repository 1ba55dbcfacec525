"""Lists keyed by id, which corpus layouts are made of."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import TypeAlias, TypeVar

from dist_train.common.errors import Problems, UserError
from dist_train.common.records import Record
from dist_train.common.text import Line

Table: TypeAlias = dict[str, Line]  # id to the rest of its line
Placed = TypeVar("Placed", Line, Record)

DUPLICATE_ID = "duplicate id '{key}', first at {first.place}"
VISIBLE = r"(?!\.|__MACOSX).*"  # archives made on a Mac bring a __MACOSX


def add_unique(
    table: dict[str, Placed], key: str, entry: Placed, problems: Problems, cause: str = DUPLICATE_ID
) -> None:
    """Add an entry under its id. If the id is taken, keep the first entry and report `cause`."""
    if (first := table.setdefault(key, entry)) is not entry:
        problems.add(entry.place, cause.format(key=key, first=first))


def by_id(
    lines: Iterable[Line], parse: Callable[[str], tuple[str, str]], problems: Problems
) -> Table:
    """Index lines by id. `parse` splits one into id and rest, or raises ValueError."""
    table: Table = {}
    for line in lines:
        try:
            key, rest = parse(line.text)
        except ValueError as error:
            problems.add(line.place, str(error))
        else:
            add_unique(table, key, Line(line.place, rest), problems)
    return table


def id_first(text: str) -> tuple[str, str]:
    key, *rest = text.split(maxsplit=1)
    return key, "".join(rest)


def id_last(text: str) -> tuple[str, str]:
    """Split NIST trn's `WORD WORD (id)`. An id may hold brackets of its own, as `take (2)` does."""
    depth = 0
    for index in range(len(text) - 1, -1, -1) if text.endswith(")") else ():
        depth += {")": 1, "(": -1}.get(text[index], 0)
        if depth == 0:
            if key := text[index + 1 : -1].strip():
                return key, text[:index].strip()
            break
    raise ValueError("expected the words and then the utterance id in brackets")


def require_ids(
    table: Table, other: Mapping[str, object], lacking: str, problems: Problems
) -> None:
    """Report each id of `table` that `other` lacks."""
    for key, line in table.items():
        if key not in other:
            problems.add(line.place, f"'{key}' has no {lacking}")


def first_file(candidates: Iterable[Path]) -> Path | None:
    """The first file that exists, also with accents decomposed as some file systems spell them."""
    for path in candidates:
        for spelling in (path, Path(unicodedata.normalize("NFD", str(path)))):
            try:
                if spelling.is_file():
                    return spelling
            except OSError:  # a name that is too long, or a folder that is closed to us
                continue
    return None


def children(folders: Iterable[Path], pattern: str) -> list[Path]:
    """The folders' entries that match in any case. A glob would silently skip a closed folder."""
    try:
        paths = [path for folder in folders if folder.is_dir() for path in folder.iterdir()]
    except OSError as error:
        raise UserError(f"{error.filename}: cannot be read: {error.strerror}") from None
    return sorted(path for path in paths if re.fullmatch(pattern, path.name, re.IGNORECASE))


def subfolders(folder: Path, pattern: str = VISIBLE) -> list[Path]:
    return [each for each in children([folder], pattern) if each.is_dir()]


def short_names(files: Iterable[PurePosixPath]) -> dict[PurePosixPath, str]:
    """Name files by their stems, as `decode` does, with their folders if stems are ambiguous."""
    names = {each: str(each.parent / each.stem) for each in files}
    if len({each.stem for each in names}) == len(set(names.values())):
        names = {each: each.stem for each in names}
    return {each: " ".join(name.split()) for each, name in names.items()}
