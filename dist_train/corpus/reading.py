"""Reading and validating a corpus of any known layout."""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from dist_train.common.errors import Problems, UserError, checking
from dist_train.common.text import Line
from dist_train.corpus.estimation import estimate_trigram
from dist_train.corpus.folding import Folding, read_folding
from dist_train.corpus.joining import join_clips
from dist_train.corpus.language_model import LanguageModel
from dist_train.corpus.layouts import (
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
from dist_train.corpus.lexicon import Lexicon, make_lexicon
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import Table, add_unique
from dist_train.corpus.utterance import Layout, Utterance
from dist_train.corpus.vocabulary import (
    SILENCE_WORDS,
    assemble_lexicon,
    check_unknown_words,
    read_language_model,
    read_sentences,
    respell,
)

log = logging.getLogger(__name__)

READERS = sphinx, kaldi, timit, tidigits, lhotse, manifests, librispeech, pairs, fsdd, class_folders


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
    """Read a corpus, or raise one error with every problem that shows without decoding audio."""
    with checking() as problems:
        layout = _read_layout(settings, problems)
        lexicon, silent = assemble_lexicon(layout, settings, problems)

        def respelled(utterance: Utterance) -> Utterance:
            words = respell(utterance.words, utterance.text_place, lexicon, silent, problems)
            return replace(utterance, words=words)

        sets = _sorted({split: map(respelled, own) for split, own in layout.sets.items()})
        check_unknown_words(chain(*sets.values()), lexicon, settings.unknown_words, problems)
        _warn_of_shared_speakers(sets, settings)
        folding = layout.folding
        if settings.folding:
            with problems.catching():  # its faults must not hide those of the language model
                folding = _read_folding(settings.folding, lexicon)
        path = settings.rescoring_model
        larger = read_language_model(path, lexicon) if path else None
        return Corpus(sets, lexicon, _language_model(settings, layout, lexicon), folding, larger)


def read_classes(settings: CorpusSettings) -> Corpus:
    """Read a classifier's corpus: a whole transcript is a label, and no lexicon is needed."""
    with checking() as problems:
        sets = _read_layout(settings, problems).sets
        corpus = as_classes({s: [_as_label(each, problems) for each in sets[s]] for s in sets})
        lexicon = corpus.lexicon
        if alike := [label for label in lexicon.words if len(lexicon.in_any_case(label)) > 1]:
            log.warning("these labels differ only in case, and are kept apart: %s", " ".join(alike))
        _warn_of_shared_speakers(corpus.sets, settings)
        return corpus


def read_layout(settings: CorpusSettings) -> Layout:
    """Read the corpus as it is written, with no lexicon applied."""
    with checking() as problems:
        return _read_layout(settings, problems)


def lacks_lexicon(settings: CorpusSettings) -> bool:
    if settings.lexicon or settings.whole_words or settings.letters:
        return False
    try:
        return _read_layout(settings, Problems()).lexicon is None
    except UserError:  # reading the corpus reports it, among its other faults
        return False


def as_classes(sets: Mapping[str, list[Utterance]]) -> Corpus:
    """A classifier's corpus, from utterances that each have one word: their label."""
    labels = {each.words[0]: [each.words] for utterances in sets.values() for each in utterances}
    return Corpus(_sorted(sets), make_lexicon(labels, "", []), None, {})


def _sorted(sets: Mapping[str, Iterable[Utterance]]) -> dict[str, list[Utterance]]:
    return {split: sorted(own, key=lambda each: each.id) for split, own in sets.items()}


def _as_label(utterance: Utterance, problems: Problems) -> Utterance:
    # One word, as the transcripts that a run writes are split at spaces.
    label = "_".join(w for w in utterance.label or utterance.words if w not in SILENCE_WORDS)
    if not label:
        problems.add(utterance.text_place, f"'{utterance.id}' has no label")
    return replace(utterance, words=(label,))


def _language_model(
    settings: CorpusSettings, layout: Layout, lexicon: Lexicon
) -> LanguageModel | None:
    if settings.language_model_text:
        sentences = read_sentences(settings.language_model_text, lexicon)
        return estimate_trigram(sentences, lexicon.words)
    path = settings.language_model or layout.language_model
    return read_language_model(path, lexicon) if path else None


def _read_folding(path: Path, lexicon: Lexicon) -> Folding:
    folding = read_folding(path)
    if folding.keys().isdisjoint(lexicon.phones):
        examples = " ".join(lexicon.phones[:10])
        raise UserError(
            f"{path}: folds none of the lexicon's phones, which are spelled like: {examples}"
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
    for utterances in layout.sets.values():
        seen: Table = {}
        for each in utterances:
            add_unique(seen, each.id, Line(each.audio_place, ""), problems)
    if not layout.sets["train"]:
        raise UserError(f"{settings.path}: its training set has no usable utterance")
    if pattern := settings.speaker_pattern:
        for utterances in layout.sets.values():
            utterances[:] = (_with_speaker(each, pattern, problems) for each in utterances)
    if (most := settings.join_clips) > 1:
        return replace(layout, sets={s: join_clips(own, most) for s, own in layout.sets.items()})
    return layout


def _with_speaker(utterance: Utterance, pattern: str, problems: Problems) -> Utterance:
    found = re.search(pattern, utterance.id)
    if not (speaker := found and (found[1] or "").strip()):
        cause = f"corpus.speaker_pattern finds no speaker in the id '{utterance.id}'"
        problems.add(utterance.audio_place, cause)
    return replace(utterance, speaker=speaker or utterance.speaker)


def _warn_of_shared_speakers(sets: dict[str, list[Utterance]], settings: CorpusSettings) -> None:
    if settings.folds:  # they pool the sets
        return
    speakers = {utterance.speaker for utterance in sets["train"]}
    for split in sorted(sets.keys() - {"train"}):
        if shared := sorted(speakers & {utterance.speaker for utterance in sets[split]}):
            log.warning("speakers in both train and %s: %s", split, " ".join(shared))
