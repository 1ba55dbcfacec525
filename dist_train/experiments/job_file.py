"""Reading a job from TOML and `--set` options, with errors that say where the fault is."""

import re
import tomllib
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from types import NoneType
from typing import Any, NamedTuple, TypeAlias, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from dist_train.common.errors import Problems, UserError, suggestion
from dist_train.common.settings import Settings
from dist_train.common.storage import Json
from dist_train.common.text import read_text
from dist_train.experiments.archived import fitted_to_archives
from dist_train.experiments.classifier_job import ClassifierJob
from dist_train.experiments.job import Job
from dist_train.experiments.job_base import NAMED_TABLES
from dist_train.experiments.shipped import find_job

Loaded = TypeVar("Loaded", bound=Settings)
Key = tuple[str, ...]


class Value(NamedTuple):
    """An override that is not text."""

    key: str
    value: Any
    place: str


Override: TypeAlias = str | Value  # as a string, KEY=VALUE


def load_job(path: Path, overrides: Sequence[Override] = ()) -> Job | ClassifierJob:
    return read_job(path, overrides)[0]


def read_job(path: Path, overrides: Sequence[Override]) -> tuple[Job | ClassifierJob, Json]:
    """Also the tables that it was made of, with the overrides in them."""
    path = find_job(path)
    text, defaults = read_text(path), {"name": path.stem}
    job: Job | ClassifierJob
    if _trains_classifier(parsed(text, path)):
        job, tables = _validated(ClassifierJob, text, path, overrides, defaults)
    else:
        job, tables = _validated(Job, text, path, overrides, defaults)
    return fitted_to_archives(job), tables


def _trains_classifier(tables: dict[str, Any]) -> bool:
    """Its [classifier] table may be left out, but not its k-means stage."""
    stages = tables["stages"].values() if isinstance(tables.get("stages"), dict) else ()
    criteria = [stage.get("criterion") for stage in stages if isinstance(stage, dict)]
    names = [each.get("name") if isinstance(each, dict) else each for each in criteria]
    return "classifier" in tables or "kmeans" in names


def parsed(text: str, path: Path | str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path}: is not valid TOML: {error}") from None


def load_settings(
    kind: type[Loaded], source: Path | str, overrides: Sequence[Override], defaults: Json
) -> Loaded:
    """`source` is a file, or else what messages should call the defaults."""
    text = read_text(source) if isinstance(source, Path) else ""
    return _validated(kind, text, source, overrides, defaults)[0]


def _validated(
    kind: type[Loaded],
    text: str,
    path: Path | str,
    overrides: Sequence[Override],
    defaults: dict[str, Any],
) -> tuple[Loaded, Json]:
    tables = defaults | parsed(text, path)
    places = _key_places(text, path)
    for override in overrides:
        given = _from_text(override, kind) if isinstance(override, str) else override
        places[key := _apply(given, tables)] = given.place
        for length in range(1, len(key)):
            places.setdefault(key[:length], places[key])
    try:
        return kind.model_validate(tables), tables
    except ValidationError as invalid:
        problems = Problems()
        for details in invalid.errors():
            key, cause = _explain(details, kind)
            known = [key[:length] for length in range(len(key), 0, -1) if key[:length] in places]
            place = places[known[0]] if known else path
            problems.add(place, f"{'.'.join(key)}: {cause}" if key else cause)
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
            _, (table, *_) = _follow(kind, location[:-1])
            return key, f"unknown key; {suggestion(key[-1], table.model_fields)}"
        case "union_tag_invalid":
            name = details["ctx"]["tag"]
            return key, f"unknown name '{name}'; {suggestion(name, map(_name_of, types))}"
        case "union_tag_not_found":
            return key, f"needs a name: {', '.join(map(_name_of, types))}"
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
        tables = [each for each in types if isinstance(each, type) and issubclass(each, BaseModel)]
        if len(tables) > 1 and (chosen := [each for each in tables if _name_of(each) == part]):
            types = chosen
            continue
        key += (part,)
        if types[:1] == [str] and tables:  # dict[str, table], and `part` is one of its keys
            types = tables
        else:
            fields = [each.model_fields[part] for each in tables if part in each.model_fields]
            allowed = (t for f in fields for t in get_args(f.annotation) or [f.annotation])
            types = list(dict.fromkeys(allowed))  # several criteria may share one table
    return key, types


def _name_of(table: type[BaseModel]) -> str:
    return str(table.model_fields["name"].default)
