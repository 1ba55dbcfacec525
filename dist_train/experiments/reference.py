"""The manual's tables of job keys, made from the settings so that they cannot drift."""

import json
import sys
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from dist_train.common.storage import write_text
from dist_train.experiments.job import NAMED_TABLES, Job, Stage

MARKER = "<!-- keys -->\n"


def with_key_tables(page: str) -> str:
    """`page`, with all that follows the marker written anew."""
    sections = [*_sections("The job", Job), *_sections("`[stages.NAME]`", Stage)]
    for key in NAMED_TABLES:
        for kind in get_args(Stage.model_fields[key].annotation):
            sections += _sections(f'`{key} = "{kind.model_fields["name"].default}"`', kind)
    return page[: page.index(MARKER)] + MARKER + "".join(sections)


def _sections(title: str, kind: type[BaseModel]) -> list[str]:
    rows, nested = [], []
    for key, field in kind.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            name = f"`[{key}]`" if kind is Job else f"`{key}` in {title}"
            nested += _sections(name, field.annotation)
        elif field.description:
            rows.append(f"| `{key}` | {_values(field)} | {field.description} |\n")
    return [f"\n### {title}\n\n| key | default | meaning |\n| --- | --- | --- |\n", *rows, *nested]


def _values(field: FieldInfo) -> str:
    if field.is_required() or field.default_factory or field.default is None:
        return ""
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    others = ", ".join(f'`"{choice}"`' for choice in choices if choice != field.default)
    return f"`{json.dumps(field.default)}`" + (f" (or {others})" if others else "")


if __name__ == "__main__":
    path = Path(sys.argv[1])
    write_text(path, with_key_tables(path.read_text(encoding="utf-8")))
