"""The base of every table in a job file."""

from collections.abc import Mapping
from types import UnionType
from typing import Annotated, Any, TypeGuard, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, model_validator


class Settings(BaseModel):
    """A table of a job file. It is immutable, and an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_boolean_as_number(cls, table: Any) -> Any:
        for key, value in table.items() if isinstance(table, dict) else ():
            field = cls.model_fields.get(key)
            if field and field.annotation in (int, float) and isinstance(value, bool):
                raise ValueError(f"{key} should be a number, not {str(value).lower()}")
        return table


def flattened(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with the dotted keys that `--set` takes."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def name_of(table: type[BaseModel]) -> str:
    """The `name` by which a job chooses this table among others, as it does a criterion."""
    return table.model_fields["name"].default if "name" in table.model_fields else ""


def is_table(kind: object) -> TypeGuard[type[BaseModel]]:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def alternatives(annotation: Any) -> list[Any]:
    """The types in a field's annotation: those of a union, or of a container's keys and items."""
    inner = get_args(annotation)
    if get_origin(annotation) is Annotated:
        return alternatives(inner[0])
    if get_origin(annotation) in (dict, Union, UnionType):
        return [each for part in inner for each in alternatives(part)]
    return list(inner) or [annotation]
