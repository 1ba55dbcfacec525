"""The manual's tables of job keys, made from the settings so that they cannot drift."""

import json
from collections.abc import Container
from pathlib import Path
from types import NoneType
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from dist_train.common.settings import alternatives, is_table, name_of
from dist_train.common.storage import write_text
from dist_train.config.job import Job
from dist_train.config.stage import NAMED_TABLES, StageSettings
from dist_train.experiments.sweeps.file import SweepSettings
from dist_train.stages.registry import job_types

MARKER = "<!-- keys -->\n"


def with_key_tables(page: str) -> str:
    """Return `page` with the tables of keys, which follow its marker, written anew."""
    seen: set[type[BaseModel]] = set()
    sections = _sections("The job", Job, seen)
    sections += [each for job in job_types() for each in _sections("", job, seen)]
    sections += _sections("`[stages.NAME]`", StageSettings, seen)
    listed = set(StageSettings.model_fields)
    for stage in (each for job in job_types() for each in job.stage_kinds):
        sections += _sections(f"Further keys of {stage.noun}", stage, seen, leaving=listed)
        listed |= stage.model_fields.keys()
        fields = (stage.model_fields.get(key) for key in NAMED_TABLES)
        for key, field in zip(NAMED_TABLES, fields, strict=True):
            for kind in filter(is_table, alternatives(field.annotation) if field else ()):
                title = f'`{key} = "{name_of(kind)}"` of {stage.noun}'
                sections += [] if kind in seen else _sections(title, kind, seen)
                seen.add(kind)
    sections += _sections("A sweep file", SweepSettings, seen)
    return page[: page.index(MARKER)] + MARKER + "".join(sections)


def _sections(
    title: str, kind: type[BaseModel], seen: set[type[BaseModel]], leaving: Container[str] = ()
) -> list[str]:
    """Format a table's keys, and then those of each table in it that no earlier section has."""
    rows, nested = [], []
    for key, field in kind.model_fields.items():
        if (inner := _inner_table(field)) and inner not in seen:
            seen.add(inner)
            name = f"`[{key}]`" if issubclass(kind, Job) else f"`{key}`"
            nested += _sections(name, inner, seen)
        if field.description and key not in leaving:
            rows.append(f"| `{key}` | {_values(field)} | {field.description} |\n")
    head = f"\n## {title}\n\n| key | default | meaning |\n| --- | --- | --- |\n"
    return [head, *rows, *nested] if rows and title else nested


def _inner_table(field: FieldInfo) -> type[BaseModel] | None:
    kind, *others = [each for each in alternatives(field.annotation) if each is not NoneType]
    return kind if not others and is_table(kind) else None


def _values(field: FieldInfo) -> str:
    if field.is_required() or field.default_factory or field.default is None or _inner_table(field):
        return ""
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    others = ", ".join(f'`"{choice}"`' for choice in choices if choice != field.default)
    return f"`{json.dumps(field.default)}`" + (f" (or {others})" if others else "")


if __name__ == "__main__":
    path = Path(__file__).with_name("keys.md")
    write_text(path, with_key_tables(path.read_text(encoding="utf-8")))
