"""The [detection] table of a job: which classes of phones get a detector."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, TypeAlias

from pydantic import Field, model_validator

from dist_train.common.errors import Problems, UserError, suggestion
from dist_train.common.settings import Settings
from dist_train.corpus.lexicon import spelled_phone
from dist_train.corpus.phone_classes import FEATURES, classes_by

log = logging.getLogger(__name__)

Classes: TypeAlias = dict[str, tuple[str, ...]]  # the phones of each, as they are scored
Name = Annotated[str, Field(pattern=r"^\S+$")]  # it becomes a field of a CTM

EVERY_PHONE = "phones"


class DetectionSettings(Settings):
    classes: tuple[str, ...] = Field(
        (EVERY_PHONE,),
        min_length=1,
        description='Phones, classes, or the families `"phones"`, `"manner"` and `"place"`.',
    )
    define: dict[Name, Annotated[tuple[str, ...], Field(min_length=1)]] = Field(
        default_factory=dict,
        description='Your classes, as `{ sibilant = ["S", "Z"] }`; then the default of `classes`.',
    )
    min_examples: int = Field(
        100, ge=1, description="Training examples that a member of a family needs for a detector."
    )

    @model_validator(mode="before")
    @classmethod
    def _default_to_own_classes(cls, table: Any) -> Any:
        if isinstance(table, dict) and isinstance(own := table.get("define"), dict) and own:
            return {"classes": tuple(own)} | table
        return table


def asked_classes(settings: DetectionSettings, phones: Sequence[str]) -> tuple[Classes, set[str]]:
    """Every class that the table means, and the names of those that it asks for one by one."""
    families: dict[str, Classes] = {EVERY_PHONE: {phone: (phone,) for phone in phones}}
    families |= {feature: classes_by(feature, phones) for feature in FEATURES}
    problems = Problems()
    known = {name: members for family in families.values() for name, members in family.items()}
    for name, written in settings.define.items():
        found = [spelled_phone(phone, phones) for phone in written]
        for phone in (phone for phone, match in zip(written, found, strict=True) if not match):
            cause = f"'{phone}' is not among the phones that are scored: {' '.join(phones)}"
            problems.add(f"detection.define.{name}", cause)
        known[name] = tuple(sorted({phone for phone in found if phone}))

    classes: Classes = {}
    named = set()
    for name in settings.classes:
        if name in families and name not in settings.define:
            classes |= {each: known[each] for each in families[name] if known[each]}
        elif (spelled := name if name in known else spelled_phone(name, phones)) is not None:
            classes[spelled] = known[spelled]
            named.add(spelled)
        else:
            hint = suggestion(name, [*families, *known])
            problems.add("detection.classes", f"'{name}' is no phone and no class; {hint}")
    problems.raise_if_any()
    return classes, named


def require_examples(classes: Classes, occurring: Iterable[str], where: str) -> None:
    present, problems = set(occurring), Problems()
    for name, members in classes.items():
        if present.isdisjoint(members):
            phones = " ".join(members) or "none of the corpus's phones"
            problems.add("detection.classes", f"'{name}' ({phones}) has no examples in {where}")
    problems.raise_if_any()


def usable_classes(
    settings: DetectionSettings, phones: Sequence[str], train: Counter[str], dev: Counter[str]
) -> Classes:
    """Choose the classes to detect. A family's members need `min_examples`, a named class one."""
    classes, named = asked_classes(settings, phones)
    for where, counts in (("the training set", train), ("the dev set", dev)):
        require_examples({name: classes[name] for name in classes if name in named}, counts, where)
    examples = {name: sum(train[phone] for phone in members) for name, members in classes.items()}
    rare = [
        name
        for name, members in classes.items()
        if name not in named
        and (examples[name] < settings.min_examples or not any(dev[phone] for phone in members))
    ]
    rule = f"detection.min_examples = {settings.min_examples} in training, and one on dev"
    listed = ", ".join(f"{name} ({examples[name]})" for name in rare)
    if len(rare) == len(classes):
        found = listed or "manner and place know only the ARPAbet's phones"
        raise UserError(f"detection.classes: no class has {rule}: {found}")
    if rare:
        log.warning("these classes get no detector, which needs %s: %s", rule, listed)
    return {name: members for name, members in classes.items() if name not in rare}
