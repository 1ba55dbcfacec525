"""Assigning a corpus's named sets to the splits: train, dev and test."""

import logging
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from itertools import combinations
from typing import TypeVar

from dist_train.common.errors import Problems, UserError
from dist_train.corpus.findings import Findings, findings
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
    splits = _splits_in(name)
    return splits[0] if len(splits) == 1 else None


def _splits_in(name: str) -> list[str]:
    words = re.findall(r"[a-z]+", name.lower())
    return [split for split in SPLITS if USUAL_NAMES[split].intersection(words)]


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


def with_usual_sets(names: Collection[str], settings: CorpusSettings) -> CorpusSettings:
    """Fill in the splits that the job leaves: all training sets, and the clean dev and test."""
    free = sorted(set(names) - settings.named_sets.difference(SPLITS))
    usual: dict[str, tuple[str, ...]] = {}
    for split in (split for split in SPLITS if getattr(settings, split) == split):
        alike = [name for name in free if split_of(name) == split]
        clean = [name for name in alike if "clean" in name.lower()]
        if split == "train" and alike:
            usual[split] = tuple(alike)
        elif split == "train" and len(names) == len(free) == 1:
            log.warning("%s is the only set, so it is the training set", free[0])
            usual[split] = (free.pop(),)
        elif len(alike) > 1 and clean and split not in alike:
            usual[split] = (clean[0],)
            others = ", ".join(name for name in alike if name != clean[0])
            warning = "the %s set is %s; corpus.%s can also name: %s"
            log.warning(warning, split, clean[0], split, others)
    settings = settings.model_copy(update=usual)
    if idle := [name for name in free if not split_of(name) and name not in settings.named_sets]:
        listed = " ".join(idle)
        log.warning("name these sets in corpus.train, .dev or .test to use them: %s", listed)
    return settings


def idle_sets(found: Findings) -> dict[str, str]:
    """For each missing split, an unused set whose name says that and more, as `train_dev` does."""
    return {
        split: name
        for name in found.unused_sets
        for split in SPLITS
        if split not in found.sets and split in _splits_in(name) and not split_of(name)
    }


def _chosen_names(available: Set[str], settings: CorpusSettings) -> dict[str, tuple[str, ...]]:
    chosen: dict[str, tuple[str, ...]] = {}
    for split in SPLITS:
        is_usual = getattr(settings, split) == split
        missing = [name for name in settings.sets_of(split) if name not in available]
        alike = sorted(name for name in available - settings.named_sets if split_of(name) == split)
        if not missing:
            chosen[split] = settings.sets_of(split)
        elif is_usual and len(alike) == 1:
            chosen[split] = tuple(alike)
        elif split == "train" or not is_usual:
            raise UserError(
                f"{settings.path}: has no set named '{missing[0]}'; "
                f"set corpus.{split} to one of: {', '.join(sorted(available))}"
            )
        elif alike:
            log.warning("set corpus.%s to use one of these sets: %s", split, ", ".join(alike))
    findings().sets = chosen
    findings().unused_sets = sorted(available - {name for own in chosen.values() for name in own})
    return chosen
