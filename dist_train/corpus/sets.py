"""Giving a corpus's named sets their roles: train, dev and test."""

import logging
import re
from collections.abc import Mapping
from typing import TypeVar

from dist_train.common.errors import UserError
from dist_train.corpus.settings import ROLES, CorpusSettings

log = logging.getLogger(__name__)

Found = TypeVar("Found")

USUAL_NAMES = {
    "train": {"train", "training"},
    "dev": {"dev", "development", "val", "valid", "validation"},
    "test": {"test", "testing", "eval", "evaluation"},
}


def role_of(name: str) -> str | None:
    """What a name such as `an4_train` or `Validation` stands for."""
    words = re.findall(r"[a-z]+", name.lower())
    roles = [role for role in ROLES if USUAL_NAMES[role].intersection(words)]
    return roles[0] if len(roles) == 1 else None


def choose_sets(available: Mapping[str, Found], settings: CorpusSettings) -> dict[str, Found]:
    """Dev and test may be absent, unless the job names them."""
    chosen, asked = {}, {role: getattr(settings, role) for role in ROLES}
    for role, name in asked.items():
        alike = sorted(n for n in available.keys() - asked.values() if role_of(n) == role == name)
        if name in available or len(alike) == 1:
            chosen[role] = available[name if name in available else alike[0]]
        elif role == "train" or name != role:
            raise UserError(
                f"{settings.path}: has no set named '{name}'; "
                f"set corpus.{role} to one of: {', '.join(sorted(available))}"
            )
        elif alike:
            log.warning("set corpus.%s to use one of these sets: %s", role, ", ".join(alike))
    return chosen
