"""Holding out speakers: for a corpus with no dev or test set of its own, and for folds."""

import hashlib
import logging
from collections import Counter
from collections.abc import Mapping, Sequence

from dist_train.common.errors import UserError
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.utterance import Utterance

log = logging.getLogger(__name__)


def split_sets(
    given: Mapping[str, list[Utterance]], settings: CorpusSettings, fold: int | None
) -> dict[str, list[Utterance]]:
    """Make train, dev and test. A fold's test set is its share of the speakers of all sets."""
    sets = dict(given)

    def move(split: str, held: set[str]) -> None:
        sets[split] = [each for each in sets["train"] if each.id in held]
        sets["train"] = [each for each in sets["train"] if each.id not in held]

    def provide(split: str) -> None:
        if split not in sets:
            share, seed = settings.held_out_share, settings.held_out_seed
            move(split, hold_out(sets["train"], share, seed, settings.held_out == "speakers"))

    if fold is not None:
        kept = {}
        if settings.shared_dev:
            provide("dev")
            kept = {"dev": sets.pop("dev")}
        sets = {"train": [each for utterances in sets.values() for each in utterances]} | kept
        move("test", _fold(sets["train"], settings, fold))
    provide("test")
    provide("dev")
    return sets


def hold_out(
    utterances: Sequence[Utterance], share: float, seed: int, by_speaker: bool = True
) -> set[str]:
    """The ids of the utterances to hold out. They depend on names and the seed, not on order."""
    group_of = {each.id: each.speaker if by_speaker else each.id for each in utterances}
    if by_speaker and len(set(group_of.values())) < 2:
        log.warning("there is one training speaker, so utterances are held out, not speakers")
        group_of = {key: key for key in group_of}
    groups = shuffled(set(group_of.values()), str(seed))
    if len(groups) < 2:
        raise UserError("the training set has too few usable utterances to hold any out")
    chosen = set(groups[: min(max(round(share * len(groups)), 1), len(groups) - 1)])
    return {key for key, group in group_of.items() if group in chosen}


def _fold(utterances: Sequence[Utterance], settings: CorpusSettings, fold: int) -> set[str]:
    [(key, uses)] = Counter(each.id for each in utterances).most_common(1)
    if uses > 1:
        raise UserError(
            f"{settings.path}: corpus.folds pools the sets, but two have the id '{key}'"
        )
    speakers = shuffled({each.speaker for each in utterances}, f"folds {settings.held_out_seed}")
    if len(speakers) < settings.folds:
        raise UserError(
            f"{settings.path}: has {len(speakers)} speakers, "
            f"too few for corpus.folds = {settings.folds}"
        )
    chosen = set(speakers[fold :: settings.folds])
    return {each.id for each in utterances if each.speaker in chosen}


def shuffled(names: set[str], seed: str) -> list[str]:
    """The names in a random order, which depends on them and the seed alone."""
    return sorted(names, key=lambda name: hashlib.sha256(f"{seed} {name}".encode()).digest())
