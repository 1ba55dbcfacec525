"""Holding out training speakers, for a corpus with no dev or test set of its own."""

import hashlib
import logging
from collections.abc import Sequence

from dist_train.common.errors import UserError
from dist_train.corpus.utterance import Utterance

log = logging.getLogger(__name__)


def hold_out(utterances: Sequence[Utterance], share: float, seed: int) -> set[str]:
    """The ids of the utterances to hold out. They depend on names and the seed, not on order."""
    group_of = {utterance.id: utterance.speaker for utterance in utterances}
    if len(set(group_of.values())) < 2:
        log.warning("there is one training speaker, so utterances are held out, not speakers")
        group_of = {key: key for key in group_of}
    groups = sorted(
        set(group_of.values()), key=lambda name: hashlib.sha256(f"{seed} {name}".encode()).digest()
    )
    if len(groups) < 2:
        raise UserError("the training set has too few usable utterances to hold any out")
    chosen = set(groups[: min(max(round(share * len(groups)), 1), len(groups) - 1)])
    return {key for key, group in group_of.items() if group in chosen}
