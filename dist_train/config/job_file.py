"""Reading a job from TOML and `--set` options, with errors that say where the fault is."""

import re
import tomllib
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from types import NoneType
from typing import Any, NamedTuple, TypeAlias, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dist_train.common.errors import Problems, UserError, checking, suggestion
from dist_train.common.settings import Settings, alternatives, flattened, is_table, name_of
from dist_train.common.storage import Json
from dist_train.common.text import read_text
from dist_train.common.uris import refuse_secret
from dist_train.config.stage import NAMED_TABLES

Loaded = TypeVar("Loaded", bound=Settings)
Key = tuple[str, ...]


class Value(NamedTuple):
    """An override whose value is given as an object, and needs no parsing."""

    key: str
    value: Any
    place: str


Override: TypeAlias = str | Value  # as a string, KEY=VALUE


def parsed(text: str, path: Path | str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path}: is not valid TOML: {error}") from None


def load_settings(
    kind: type[Loaded], source: Path | str, overrides: Sequence[Override], defaults: Json
) -> Loaded:
    """Read settings from a file. A text as `source` only names the defaults in messages."""
    text = read_text(source) if isinstance(source, Path) else ""
    return validated(kind, text, source, overrides, defaults)[0]


def validated(
    kind: type[Loaded], text: str, path: Path | str, overrides: Sequence[Override], defaults: Json
) -> tuple[Loaded, Json]:
    """Return the settings in a TOML text, and their tables with the overrides in them."""
    tables = defaults | parsed(text, path)
    places = _key_places(text, path)
    for override in overrides:
        given = _from_text(override, kind) if isinstance(override, str) else override
        places[key := _apply(given, tables)] = given.place
        for length in range(1, len(key)):
            places.setdefault(key[:length], places[key])

    def place_of(key: Key) -> Path | str:
        known = (key[:length] for length in range(len(key), 0, -1))
        return next((places[each] for each in known if each in places), path)

    with checking() as secrets:
        for dotted, value in flattened(tables).items():
            with secrets.catching():
                refuse_secret(f"{place_of(tuple(dotted.split('.')))}: {dotted}", value)
    try:
        return kind.model_validate(tables), tables
    except ValidationError as invalid:
        problems = Problems()
        for details in invalid.errors():
            key, cause = _explain(details, kind)
            problems.add(place_of(key), f"{'.'.join(key)}: {cause}" if key else cause)
        problems.raise_if_any()
        raise


def _from_text(override: str, kind: type[Settings]) -> Value:
    dotted, equals, text = override.partition("=")
    key = tuple(dotted.strip().split("."))
    if not equals or not all(key):
        raise UserError(f"--set {override}: expected KEY=VALUE, such as corpus.path=data/an4")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text  # a string needs no quotes
    _, types = _follow(kind, key)
    takes_text = types[:1] in ([str], [Path]) and set(types[1:]) <= {NoneType}
    value = text if takes_text and not isinstance(value, str) else value
    return Value(dotted.strip(), value, f"--set {override}")


def _apply(given: Value, tables: Json) -> Key:
    key, table = tuple(given.key.split(".")), tables
    for depth, part in enumerate(key[:-1], start=1):
        if part in NAMED_TABLES and isinstance(table.get(part), str):
            table[part] = {"name": table[part]}
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise UserError(f"{given.place}: {'.'.join(key[:depth])} is not a table")
    table[key[-1]] = deepcopy(given.value)
    return key


def _key_places(text: str, path: Path | str) -> dict[Key, str]:
    """The line of each key and table header, which tomllib does not keep."""
    places: dict[Key, str] = {}
    table: Key = ()
    for number, line in enumerate(text.split("\n"), start=1):
        if found := re.match(r"\s*(?:\[(?P<header>[^\[\]]+)\]|(?P<key>[^#=\[]+)=)", line):
            parts = tuple(p.strip(" \t\"'") for p in (found["header"] or found["key"]).split("."))
            table = parts if found["header"] else table
            key = table if found["header"] else table + parts
            for length in range(1, len(key) + 1):
                places.setdefault(key[:length], f"{path}:{number}")
    return places


def _explain(details: ErrorDetails, kind: type[Settings]) -> tuple[Key, str]:
    location = tuple(part for part in details["loc"] if isinstance(part, str))
    key, types = _follow(kind, location)
    types = [each for each in types if each is not NoneType]
    match details["type"]:
        case "extra_forbidden":
            tables = (each for each in _follow(kind, location[:-1])[1] if is_table(each))
            known = dict.fromkeys(name for each in tables for name in each.model_fields)
            return key, f"unknown key; {suggestion(key[-1], known)}"
        case "union_tag_invalid":
            name = details["ctx"]["tag"]
            return key, f"unknown name '{name}'; {suggestion(name, map(name_of, types))}"
        case "union_tag_not_found":
            return key, f"needs a name: {', '.join(map(name_of, types))}"
        case "model_type":  # pydantic would name our class
            return key, f"should be a table; {{}} takes its defaults (got {details['input']!r})"
        case "tuple_type":
            return key, f"should be a list in square brackets (got {details['input']!r})"
        case "missing":
            return key, "is required"
        case "value_error":
            return key, str(details["ctx"]["error"])
        case _:
            message = details["msg"].removeprefix("Input ")
            return key, f"{message[0].lower()}{message[1:]} (got {details['input']!r})"


def _follow(kind: type[Settings], location: Key) -> tuple[Key, list[Any]]:
    """The key that `location` means, and the types allowed there.

    In pydantic's locations, the name that chose a criterion or an optimiser is a step of its own.
    """
    key: Key = ()
    types: list[Any] = [kind]
    for part in location:
        tables = list(filter(is_table, types))
        if len(tables) > 1 and (chosen := [each for each in tables if name_of(each) == part]):
            types = chosen
            continue
        key += (part,)
        if types[:1] == [str] and tables:  # dict[str, table], and `part` is one of its keys
            types = tables
        else:
            fields = [each.model_fields[part] for each in tables if part in each.model_fields]
            allowed = (t for f in fields for t in alternatives(f.annotation))
            types = list(dict.fromkeys(allowed))  # several criteria may share one table
    return key, types
