"""Reading and validating a corpus of any known layout."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from dist_train.common.errors import Problems, UserError
from dist_train.corpus import (
    class_folders,
    fsdd,
    kaldi,
    lhotse,
    librispeech,
    manifests,
    pairs,
    sphinx,
    tidigits,
    timit,
)
from dist_train.corpus.estimation import estimate_trigram
from dist_train.corpus.folding import Folding, read_folding
from dist_train.corpus.language_model import LanguageModel
from dist_train.corpus.lexicon import Lexicon, make_lexicon
from dist_train.corpus.sentences import read_sentences
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.utterance import Layout, Utterance
from dist_train.corpus.vocabulary import (
    SILENCE_WORDS,
    assemble_lexicon,
    check_unknown_words,
    read_language_model,
    respell,
)

log = logging.getLogger(__name__)

Read = TypeVar("Read")

READERS = (
    sphinx,
    kaldi,
    timit,
    tidigits,
    lhotse,
    manifests,
    librispeech,
    pairs,
    fsdd,
    class_folders,
)


@dataclass(frozen=True)
class Corpus:
    sets: dict[str, list[Utterance]]  # train, and perhaps dev and test; each sorted by id
    lexicon: Lexicon
    language_model: LanguageModel | None
    folding: Folding  # for scoring phones; empty if there is none
    rescoring_model: LanguageModel | None = None

    @property
    def size(self) -> int:
        return sum(map(len, self.sets.values()))


def read_corpus(settings: CorpusSettings) -> Corpus:
    """Raise one error that lists every problem which shows without decoding the audio."""
    return _checked(_read, settings)


def read_classes(settings: CorpusSettings) -> Corpus:
    """For a classifier: an utterance's whole transcript is its label, and no lexicon is needed."""
    return _checked(_read_classes, settings)


def read_layout(settings: CorpusSettings) -> Layout:
    """As it is written, with no lexicon applied."""
    return _checked(_read_layout, settings)


def lacks_lexicon(settings: CorpusSettings) -> bool:
    if settings.lexicon or settings.whole_words or settings.letters:
        return False
    try:
        return _read_layout(settings, Problems()).lexicon is None
    except UserError:  # reading the corpus reports it, among its other faults
        return False


def as_classes(sets: Mapping[str, list[Utterance]]) -> Corpus:
    """Each utterance has one word, which is its label."""
    labels = {each.words[0]: [each.words] for utterances in sets.values() for each in utterances}
    ordered = {role: sorted(own, key=lambda each: each.id) for role, own in sets.items()}
    return Corpus(ordered, make_lexicon(labels, "", []), None, {})


def _read_classes(settings: CorpusSettings, problems: Problems) -> Corpus:
    def as_label(utterance: Utterance) -> Utterance:
        # One word, as the transcripts that a run writes are split at spaces.
        label = "_".join(w for w in utterance.label or utterance.words if w not in SILENCE_WORDS)
        if not label:
            problems.add(utterance.text_place, f"'{utterance.id}' has no label")
        return replace(utterance, words=(label,))

    sets = _read_layout(settings, problems).sets
    corpus = as_classes({role: list(map(as_label, own)) for role, own in sets.items()})
    alike = [label for label in corpus.lexicon.words if len(corpus.lexicon.in_any_case(label)) > 1]
    if alike:
        log.warning("these labels differ only in case, and are kept apart: %s", " ".join(alike))
    _warn_of_shared_speakers(corpus.sets, settings)
    return corpus


def _checked(read: Callable[[CorpusSettings, Problems], Read], settings: CorpusSettings) -> Read:
    problems = Problems()
    try:
        corpus = read(settings, problems)
    except UserError as error:  # a fault that ends the reading joins those found before it
        problems.include(error)
    problems.raise_if_any()
    return corpus


def _read(settings: CorpusSettings, problems: Problems) -> Corpus:
    layout = _read_layout(settings, problems)
    lexicon, silent_words = assemble_lexicon(layout, settings, problems)
    sets = {}
    for role, written in layout.sets.items():
        utterances = [
            replace(u, words=respell(u.words, u.text_place, lexicon, silent_words, problems))
            for u in written
        ]
        sets[role] = sorted(utterances, key=lambda utterance: utterance.id)
    everything = [utterance for utterances in sets.values() for utterance in utterances]
    check_unknown_words(everything, lexicon, settings.unknown_words, problems)
    _warn_of_shared_speakers(sets, settings)
    folding = (
        _read_folding(settings.folding, lexicon, problems) if settings.folding else layout.folding
    )
    path = settings.rescoring_model
    larger = read_language_model(path, lexicon) if path else None
    return Corpus(sets, lexicon, _language_model(settings, layout, lexicon), folding, larger)


def _language_model(
    settings: CorpusSettings, layout: Layout, lexicon: Lexicon
) -> LanguageModel | None:
    if settings.language_model_text:
        sentences = read_sentences(settings.language_model_text, lexicon)
        return estimate_trigram(sentences, lexicon.words)
    path = settings.language_model or layout.language_model
    return read_language_model(path, lexicon) if path else None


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
    if not (settings.path.is_dir() or manifests.matches(settings.path)):
        raise UserError(
            f"{settings.path}: no such folder; corpus.path must name the corpus, or its manifest"
        )
    reader = next((each for each in READERS if each.matches(settings.path)), None)
    if reader is None:
        known = "".join(f"\n  {each.DESCRIPTION}" for each in READERS)
        raise UserError(f"{settings.path}: is not in a known layout; these are:{known}")
    if settings.archives and reader is not kaldi:
        raise UserError(f"{settings.path}: is not a Kaldi directory, as corpus.archives needs")
    layout: Layout = reader.read(settings, problems)
    if not layout.sets["train"]:
        raise UserError(f"{settings.path}: its training set has no usable utterance")
    return layout


def _warn_of_shared_speakers(sets: dict[str, list[Utterance]], settings: CorpusSettings) -> None:
    if settings.folds:  # they pool the sets
        return
    speakers = {utterance.speaker for utterance in sets["train"]}
    for role in sorted(sets.keys() - {"train"}):
        if shared := sorted(speakers & {utterance.speaker for utterance in sets[role]}):
            log.warning("speakers in both train and %s: %s", role, " ".join(shared))
