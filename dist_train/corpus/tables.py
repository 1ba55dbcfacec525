"""Lists keyed by id, which corpus layouts are made of."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import TypeAlias

from dist_train.common.errors import Problems, UserError
from dist_train.common.text import Line
from dist_train.corpus.utterance import Utterance

Table: TypeAlias = dict[str, Line]  # id to the rest of its line


def by_id(
    lines: Iterable[Line], parse: Callable[[str], tuple[str, str]], problems: Problems
) -> Table:
    """`parse` splits a line into id and rest, or raises ValueError with the cause."""
    table: Table = {}
    for line in lines:
        try:
            key, rest = parse(line.text)
        except ValueError as error:
            problems.add(line.place, str(error))
            continue
        if key in table:
            problems.add(line.place, f"duplicate id '{key}', first at {table[key].place}")
        else:
            table[key] = Line(line.place, rest)
    return table


def id_first(text: str) -> tuple[str, str]:
    key, *rest = text.split(maxsplit=1)
    return key, "".join(rest)


def id_last(text: str) -> tuple[str, str]:
    """NIST trn: `WORD WORD (id)`. An id may hold brackets of its own, as `take (2)` does."""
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
    """The first that exists. Some file systems spell accents decomposed, so try that too."""
    for path in candidates:
        for spelling in (path, Path(unicodedata.normalize("NFD", str(path)))):
            try:
                if spelling.is_file():
                    return spelling
            except OSError:  # a name that is too long, or a folder that is closed to us
                continue
    return None


def children(folders: Iterable[Path], pattern: str) -> list[Path]:
    """Those whose names match in either case. A glob would pass over a closed folder silently."""
    try:
        paths = [path for folder in folders if folder.is_dir() for path in folder.iterdir()]
    except OSError as error:
        raise UserError(f"{error.filename}: cannot be read: {error.strerror}") from None
    return sorted(path for path in paths if re.fullmatch(pattern, path.name, re.IGNORECASE))


def refuse_duplicates(utterances: Iterable[Utterance], problems: Problems) -> None:
    first: dict[str, Utterance] = {}
    for each in utterances:
        if (earlier := first.setdefault(each.id, each)) is not each:
            problems.add(
                each.audio_place, f"duplicate id '{each.id}', first at {earlier.audio_place}"
            )


def short_names(files: Iterable[PurePosixPath]) -> dict[PurePosixPath, str]:
    """Their stems, as `decode` has them; or with their folders, if stems do not tell them apart."""
    names = {each: str(each.parent / each.stem) for each in files}
    if len({each.stem for each in names}) == len(set(names.values())):
        names = {each: each.stem for each in names}
    return {each: " ".join(name.split()) for each, name in names.items()}
