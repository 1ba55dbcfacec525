"""JSON lines, or a JSON list: objects with their places, and their values as users' text."""

import json
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dist_train.common.errors import Problems, UserError
from dist_train.common.storage import Json
from dist_train.common.text import read_text

SURROGATE = re.compile("[\ud800-\udfff]")  # JSON can spell one, but no file can hold it
GAP = re.compile(r"[\s,]*")


class Record(NamedTuple):
    place: str  # "file:line", for messages
    fields: Json


def read_records(path: Path, problems: Problems) -> Iterator[Record]:
    text = read_text(path)
    values = _items(text, path) if text.lstrip().startswith("[") else _lines(text, path, problems)
    for line, value in values:
        if isinstance(value, dict):
            yield Record(f"{path}:{line}", value)
        else:
            problems.add(f"{path}:{line}", "should be a JSON object, in braces")


def _lines(text: str, path: Path, problems: Problems) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            if line.strip():
                yield number, json.loads(line.strip())
        except (ValueError, RecursionError) as error:
            problems.add(f"{path}:{number}", f"is not a line of JSON: {_cause(error)}")


def _items(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    decoder, position, line, counted = json.JSONDecoder(), text.index("[") + 1, 1, 0
    while (gap := GAP.match(text, position)) and not text.startswith("]", gap.end()):
        line, counted = line + text.count("\n", counted, gap.end()), gap.end()
        try:
            value, position = decoder.raw_decode(text, gap.end())
        except (ValueError, RecursionError) as error:
            at = getattr(error, "lineno", line)
            raise UserError(f"{path}:{at}: is not valid JSON: {_cause(error)}") from None
        yield line, value
    if text[position:].strip().lstrip(", \t\n") != "]":
        raise UserError(f"{path}:{line}: more follows the JSON list")


def _cause(error: Exception) -> str:
    return getattr(error, "msg", str(error))


def as_text(value: object, name: str) -> str:
    """A JSON value as the text of a table's cell. Raises ValueError with the cause."""
    if isinstance(value, list | dict):
        raise ValueError(f"'{name}' should be text or a number")
    text = "" if value is None else value if isinstance(value, str) else json.dumps(value)
    if "\0" in text or SURROGATE.search(text):
        raise ValueError(f"'{name}' has an escape that stands for no character")
    return unicodedata.normalize("NFC", text).strip()


def as_seconds(text: str) -> float:
    """Parse a time with a decimal point or comma. Raises ValueError with the cause."""
    if re.fullmatch(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d\d?)?", text):
        seconds = float(text.replace(",", "."))
        if math.isfinite(seconds):
            return seconds
    raise ValueError(f"'{text}' is not a time in seconds")
