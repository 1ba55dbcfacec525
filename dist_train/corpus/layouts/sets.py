"""Assigning a corpus's named sets to the splits: train, dev and test."""

import logging
import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from itertools import combinations
from typing import TypeVar

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.settings import SPLITS, CorpusSettings
from dist_train.corpus.utterance import Utterance

log = logging.getLogger(__name__)

Found = TypeVar("Found")
Row = TypeVar("Row")

USUAL_NAMES = {
    "train": {"train", "training"},
    "dev": {"dev", "development", "val", "valid", "validation"},
    "test": {"test", "testing", "eval", "evaluation"},
}


def split_of(name: str) -> str | None:
    """The split that a name such as `an4_train` or `Validation` stands for."""
    words = re.findall(r"[a-z]+", name.lower())
    splits = [split for split in SPLITS if USUAL_NAMES[split].intersection(words)]
    return splits[0] if len(splits) == 1 else None


def choose_sets(available: Mapping[str, Found], settings: CorpusSettings) -> dict[str, list[Found]]:
    """The sets of each split. Dev and test may be absent, unless the job names them."""
    chosen = _chosen_names(available.keys(), settings)
    return {split: [available[name] for name in names] for split, names in chosen.items()}


def pool_sets(
    available: Mapping[str, Found], settings: CorpusSettings, read: Callable[[Found], Iterable[Row]]
) -> dict[str, list[Row]]:
    """Read each split's sets into one list. An id that two share is reported later, by its line."""
    chosen = choose_sets(available, settings)
    return {split: [row for each in own for row in read(each)] for split, own in chosen.items()}


def read_sets(
    available: Mapping[str, Found],
    settings: CorpusSettings,
    read: Callable[[Found, Problems], list[Utterance]],
    problems: Problems,
) -> dict[str, list[Utterance]]:
    """Read the utterances of each split, from one set or from several that share no id."""
    sets = {}
    for split, names in _chosen_names(available.keys(), settings).items():
        parts = {name: read(available[name], problems) for name in names}
        ids = {name: {each.id for each in own} for name, own in parts.items()}
        for first, second in combinations(names, 2):
            if shared := ids[first] & ids[second]:
                problems.add(
                    settings.path,
                    f"the sets {first} and {second} have {len(shared)} duplicate ids, such as "
                    f"'{min(shared)}'; name sets that do not overlap in corpus.{split}",
                )
                parts[second] = [each for each in parts[second] if each.id not in shared]
        sets[split] = [each for own in parts.values() for each in own]
    return sets


def _chosen_names(available: Set[str], settings: CorpusSettings) -> dict[str, Sequence[str]]:
    chosen: dict[str, Sequence[str]] = {}
    for split in SPLITS:
        is_usual = getattr(settings, split) == split
        missing = [name for name in settings.sets_of(split) if name not in available]
        alike = sorted(name for name in available - settings.named_sets if split_of(name) == split)
        if not missing:
            chosen[split] = settings.sets_of(split)
        elif is_usual and len(alike) == 1:
            chosen[split] = alike
        elif split == "train" or not is_usual:
            raise UserError(
                f"{settings.path}: has no set named '{missing[0]}'; "
                f"set corpus.{split} to one of: {', '.join(sorted(available))}"
            )
        elif alike:
            log.warning("set corpus.%s to use one of these sets: %s", split, ", ".join(alike))
    return chosen
