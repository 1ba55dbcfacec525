"""Reading and validating a corpus of any known layout."""

import logging
from dataclasses import dataclass
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.corpus import kaldi, sphinx, timit
from dist_train.corpus.folding import Folding, read_folding
from dist_train.corpus.language_model import LanguageModel
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.utterance import Layout, Utterance
from dist_train.corpus.vocabulary import (
    assemble_lexicon,
    check_unknown_words,
    read_language_model,
    respell,
)

log = logging.getLogger(__name__)

READERS = (sphinx, kaldi, timit)


@dataclass(frozen=True)
class Corpus:
    sets: dict[str, list[Utterance]]  # train, and perhaps dev and test; each sorted by id
    lexicon: Lexicon
    language_model: LanguageModel | None
    folding: Folding  # for scoring phones; empty if there is none

    @property
    def size(self) -> int:
        return sum(map(len, self.sets.values()))


def read_corpus(settings: CorpusSettings) -> Corpus:
    """Raise one error that lists every problem which shows without decoding the audio."""
    problems = Problems()
    try:
        corpus = _read(settings, problems)
    except UserError as error:  # a fault that ends the reading joins those found before it
        problems.include(error)
    problems.raise_if_any()
    return corpus


def _read(settings: CorpusSettings, problems: Problems) -> Corpus:
    layout = _read_layout(settings, problems)
    lexicon, silent_words = assemble_lexicon(layout, settings, problems)
    sets = {}
    for role, written in layout.sets.items():
        utterances = [respell(each, lexicon, silent_words, problems) for each in written]
        sets[role] = sorted(utterances, key=lambda utterance: utterance.id)
    everything = [utterance for utterances in sets.values() for utterance in utterances]
    check_unknown_words(everything, lexicon, settings.unknown_words, problems)
    _warn_of_shared_speakers(sets)
    folding = (
        _read_folding(settings.folding, lexicon, problems) if settings.folding else layout.folding
    )
    path = settings.language_model or layout.language_model
    return Corpus(sets, lexicon, read_language_model(path, lexicon) if path else None, folding)


def _read_folding(path: Path, lexicon: Lexicon, problems: Problems) -> Folding:
    try:
        folding = read_folding(path)
    except UserError as error:  # its faults must not hide those of the language model
        problems.include(error)
        return {}
    if folding.keys().isdisjoint(lexicon.phones):
        examples = " ".join(lexicon.phones[:10])
        problems.add(
            path, f"folds none of the lexicon's phones, which are spelled like: {examples}"
        )
    return folding


def _read_layout(settings: CorpusSettings, problems: Problems) -> Layout:
    if not settings.path.is_dir():
        raise UserError(f"{settings.path}: no such folder; corpus.path must name the corpus")
    for reader in READERS:
        if reader.matches(settings.path):
            return reader.read(settings, problems)
    known = "; ".join(reader.DESCRIPTION for reader in READERS)
    raise UserError(f"{settings.path}: is not in a known layout: {known}")


def _warn_of_shared_speakers(sets: dict[str, list[Utterance]]) -> None:
    speakers = {utterance.speaker for utterance in sets["train"]}
    for role in sorted(sets.keys() - {"train"}):
        if shared := sorted(speakers & {utterance.speaker for utterance in sets[role]}):
            log.warning("speakers in both train and %s: %s", role, " ".join(shared))
