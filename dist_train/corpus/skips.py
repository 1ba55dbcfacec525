"""Listing the utterances that a run leaves out."""

import logging
from collections.abc import Sequence
from pathlib import Path

from dist_train.common.errors import UserError
from dist_train.common.names import SKIPS_FILE
from dist_train.common.storage import write_text
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.utterance import Skip

log = logging.getLogger(__name__)


def record_skips(
    skips: Sequence[Skip], total: int, settings: CorpusSettings, out: Path, warning: str = ""
) -> None:
    """List the skipped utterances in `out`, and stop if they are too many of the `total`."""
    path = out / SKIPS_FILE
    if not skips:
        path.unlink(missing_ok=True)
        return
    write_text(path, "".join(f"{key}\t{reason}\n" for key, reason in sorted(skips)))
    if len(skips) > settings.max_skipped_share * total or len(skips) == total:
        raise UserError(
            f"{len(skips)} of {total} utterances are unusable, more than corpus.max_skipped_share "
            f"= {settings.max_skipped_share:g} allows; see {path}. "
            f"For one, {skips[0].utterance}: {skips[0].reason}"
        )
    if warning:
        log.warning("%d utterances %s; see %s", len(skips), warning, path)
