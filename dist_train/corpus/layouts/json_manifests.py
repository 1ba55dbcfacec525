"""The rows of a JSON manifest: lines, a list, or one object that is keyed by id."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dist_train.common.errors import Problems, UserError
from dist_train.common.records import Record, read_records
from dist_train.common.text import read_text

# An object whose first value is an object or a list, or that goes on in the next line. A comment
# above it is a fault of that one object, not of each line.
NESTED = re.compile(r'\s*(?:[/#`].*\n)*\{(\s*\n|\s*"[^"\n]*"\s*:\s*[{\[])')
SPACE = re.compile(r"[\s,:]*")


def read_manifest_records(path: Path, problems: Problems) -> Iterator[Record]:
    """Read the rows. Those of an object, as SpeechBrain writes it, get their keys as `id`."""
    text = read_text(path)
    members = _members(text, path) if NESTED.match(text) else []
    if members and all(isinstance(value, dict) for _, _, value in members):
        return (Record(place, {"id": key} | value) for place, key, value in members)
    lists = [(place, value) for place, _, value in members if isinstance(value, list) and value]
    if len(lists) == 1 and all(isinstance(each, dict) for each in lists[0][1]) and len(members) < 3:
        place, rows = lists[0]
        return (Record(f"{place} (item {n})", row) for n, row in enumerate(rows, start=1))
    if members and "\n" in text.strip():
        raise UserError(f"{path}: is one JSON object, but its values are not the utterances")
    return read_records(path, problems)


def _members(text: str, path: Path) -> list[tuple[str, str, Any]]:
    """Each member's place, key and value, if the text is one object. A key may come twice."""
    decoder = json.JSONDecoder()
    try:
        decoder.decode(text)
    except (ValueError, RecursionError) as error:
        first_line = text.strip().partition("\n")[0]
        if first_line.endswith("}"):  # JSON lines
            return []
        line, cause = getattr(error, "lineno", 1), getattr(error, "msg", error)
        raise UserError(f"{path}:{line}: is not valid JSON: {cause}") from None
    members, position, line, counted = [], text.index("{") + 1, 1, 0

    def after_space(position: int) -> int:
        return space.end() if (space := SPACE.match(text, position)) else position

    while text[position := after_space(position)] != "}":
        line, counted = line + text.count("\n", counted, position), position
        key, position = decoder.raw_decode(text, position)
        value, position = decoder.raw_decode(text, after_space(position))
        members.append((f"{path}:{line}", key, value))
    return members
