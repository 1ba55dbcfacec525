"""Getting a corpus's features into the store, on the workers."""

import logging
from functools import partial
from pathlib import Path
from typing import TypeAlias

from dist_train.cluster.pool import Pool
from dist_train.common.arrays import grouped
from dist_train.common.cache_use import leased
from dist_train.common.errors import Problems, SurroundingsError, UserError
from dist_train.common.progress import Report
from dist_train.common.uris import is_uri
from dist_train.corpus.reading import Corpus
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.silence import ALL_SILENT
from dist_train.corpus.store import Entry
from dist_train.corpus.utterance import Utterance
from dist_train.frontend.caching import Utterances, fill_part, plan_parts
from dist_train.frontend.settings import FrontEndSettings

log = logging.getLogger(__name__)

MOST_NAMED = 5  # further files in a warning

Entries: TypeAlias = dict[Utterance, Entry]


def fill_store(
    corpus: Corpus,
    settings: CorpusSettings,
    frontend: FrontEndSettings,
    store: str,
    pool: Pool,
    report: Report,
    with_spectra: bool = False,
    warns: bool = True,
) -> Entries:
    """Each utterance's entry, and those of the copies at other speeds that training may need."""
    trainable = corpus.sets.values() if settings.folds else [corpus.sets["train"]]
    copies = [[u.at_speed(s) for u in each] for each in trainable for s in settings.other_speeds]
    sets = [*corpus.sets.values(), *copies]
    plan = [part for each in sets for part in plan_parts(each, frontend)]
    store = store if is_uri(store) else str(Path(store).absolute())
    fill = partial(_fill_or_error, frontend=frontend, store=store, spectra=with_spectra)
    audio = [part[0][0].recording.path for part in plan]
    entries: Entries = {}
    problems = Problems()
    report("features", 0, len(plan))
    for index, result in enumerate(pool.map(fill, plan, [*_lease(store, pool), *audio])):
        if isinstance(result, UserError):
            problems.include(result)
        else:
            entries |= {each: result[each.id] for group in plan[index] for each in group}
        report("features", index + 1, len(plan))
    problems.raise_if_any()
    if not warns:
        return entries

    rates = [entry.source_rate for each, entry in entries.items() if each.speed == 1]
    if low := [rate for rate in rates if 0 < rate < frontend.sample_rate]:
        message = "%d utterances are upsampled from as low as %d Hz to frontend.sample_rate = %d"
        log.warning(message, len(low), min(low), frontend.sample_rate)
    _warn_of_silence(entries)
    return entries


def _warn_of_silence(entries: Entries) -> None:
    """Give one warning for each kind of silence, which names the first of its files."""
    suspect = [each for each, entry in entries.items() if entry.warning and each.speed == 1]
    for warning, own in grouped(suspect, lambda each: entries[each].warning).items():
        first, *others = map(_named, own)
        message = f"{first} {warning}"
        if others:
            count = f"are {len(others)} more utterances" if others[1:] else "is 1 more utterance"
            listed = [*others[:MOST_NAMED], *(["..."] if others[MOST_NAMED:] else [])]
            message += f", as {count} ({', '.join(listed)})"
        if warning != ALL_SILENT:
            is_named = own[0].recording.channel is not None
            message += (
                f"; {own[0].audio_place if is_named else 'frontend.channel'} chooses the channel"
            )
        log.warning("%s", message)


def _named(utterance: Utterance) -> str:
    is_whole = not utterance.start and utterance.end is None
    return str(utterance.recording) if is_whole else f"{utterance.id} in {utterance.recording}"


def _lease(store: str, pool: Pool) -> list[Path]:
    """Keep pruning from the parts in use for as long as the pool lasts.

    The result has paths that a worker sees only if it has this very store, not one of its name.
    """
    if is_uri(store):
        return []
    lease = pool.held.enter_context(leased(Path(store)))
    return [lease or Path(store)]


def _fill_or_error(
    part: list[Utterances], frontend: FrontEndSettings, store: str, spectra: bool
) -> dict[str, Entry] | UserError:
    try:
        return fill_part(part, frontend, store, spectra)
    except SurroundingsError:
        raise
    except UserError as error:  # one part's faults must not hide those of the others
        return error
