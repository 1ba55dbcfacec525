"""The manual's tables of job keys, made from the settings so that they cannot drift."""

import json
import sys
from pathlib import Path
from types import NoneType
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from dist_train.common.storage import write_text
from dist_train.experiments.classifier_job import ClassifierJob, ClassifierStage
from dist_train.experiments.job import Job, Stage
from dist_train.experiments.job_base import NAMED_TABLES, BaseJob
from dist_train.experiments.sweeps.file import SweepSettings

MARKER = "<!-- keys -->\n"


def with_key_tables(page: str) -> str:
    """`page`, with all that follows the marker written anew."""
    seen: set[type[BaseModel]] = set()
    sections = [*_sections("The job", Job, seen), *_sections("`[stages.NAME]`", Stage, seen)]
    for stage, owner in ((Stage, ""), (ClassifierStage, "A classifier's ")):
        if owner:
            sections += _sections("", ClassifierJob, seen)
        for key in (key for key in NAMED_TABLES if key in stage.model_fields):
            kinds = get_args(stage.model_fields[key].annotation)
            for kind in (kind for kind in kinds if kind is not NoneType):
                title = f'{owner}`{key} = "{kind.model_fields["name"].default}"`'
                sections += _sections(title, kind, seen)
    sections += _sections("A sweep file", SweepSettings, seen)
    return page[: page.index(MARKER)] + MARKER + "".join(sections)


def _sections(title: str, kind: type[BaseModel], seen: set[type[BaseModel]]) -> list[str]:
    """A table's keys, and then those of each table in it that no earlier section has."""
    rows, nested = [], []
    for key, field in kind.model_fields.items():
        if (inner := _inner_table(field)) and inner not in seen:
            seen.add(inner)
            name = f"`[{key}]`" if issubclass(kind, BaseJob) else f"`{key}`"
            nested += _sections(name, inner, seen)
        if field.description:
            rows.append(f"| `{key}` | {_values(field)} | {field.description} |\n")
    head = f"\n## {title}\n\n| key | default | meaning |\n| --- | --- | --- |\n"
    return [head, *rows, *nested] if rows and title else nested


def _inner_table(field: FieldInfo) -> type[BaseModel] | None:
    kind, *others = [
        t for t in get_args(field.annotation) or [field.annotation] if t is not NoneType
    ]
    return kind if not others and isinstance(kind, type) and issubclass(kind, BaseModel) else None


def _values(field: FieldInfo) -> str:
    if field.is_required() or field.default_factory or field.default is None or _inner_table(field):
        return ""
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    others = ", ".join(f'`"{choice}"`' for choice in choices if choice != field.default)
    return f"`{json.dumps(field.default)}`" + (f" (or {others})" if others else "")


if __name__ == "__main__":
    path = Path(sys.argv[1])
    write_text(path, with_key_tables(path.read_text(encoding="utf-8")))
