"""Giving a corpus's named sets their roles: train, dev and test."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence, Set
from itertools import combinations
from typing import TypeVar

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.settings import ROLES, CorpusSettings
from dist_train.corpus.utterance import Utterance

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


def choose_sets(available: Mapping[str, Found], settings: CorpusSettings) -> dict[str, list[Found]]:
    """Dev and test may be absent, unless the job names them."""
    chosen = _chosen_names(available.keys(), settings)
    return {role: [available[name] for name in names] for role, names in chosen.items()}


def read_sets(
    available: Mapping[str, Found],
    settings: CorpusSettings,
    read: Callable[[Found], list[Utterance]],
    problems: Problems,
) -> dict[str, list[Utterance]]:
    """The utterances of each role, from one set or from several that share none."""
    sets = {}
    for role, names in _chosen_names(available.keys(), settings).items():
        parts = {name: read(available[name]) for name in names}
        ids = {name: {each.id for each in own} for name, own in parts.items()}
        for first, second in combinations(names, 2):
            if shared := ids[first] & ids[second]:
                problems.add(
                    settings.path,
                    f"the sets {first} and {second} have {len(shared)} duplicate ids, such as "
                    f"'{min(shared)}'; name sets that do not overlap in corpus.{role}",
                )
        sets[role] = [each for own in parts.values() for each in own]
    return sets


def _chosen_names(available: Set[str], settings: CorpusSettings) -> dict[str, Sequence[str]]:
    chosen: dict[str, Sequence[str]] = {}
    for role in ROLES:
        is_usual = getattr(settings, role) == role
        missing = [name for name in settings.sets_of(role) if name not in available]
        alike = sorted(name for name in available - settings.named_sets if role_of(name) == role)
        if not missing:
            chosen[role] = settings.sets_of(role)
        elif is_usual and len(alike) == 1:
            chosen[role] = alike
        elif role == "train" or not is_usual:
            raise UserError(
                f"{settings.path}: has no set named '{missing[0]}'; "
                f"set corpus.{role} to one of: {', '.join(sorted(available))}"
            )
        elif alike:
            log.warning("set corpus.%s to use one of these sets: %s", role, ", ".join(alike))
    return chosen
