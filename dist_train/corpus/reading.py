"""Reading and validating a corpus of any known layout."""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from types import ModuleType

from dist_train.common.errors import Problems, UserError, checking
from dist_train.common.text import Line
from dist_train.corpus.estimation import estimate_trigram
from dist_train.corpus.findings import recording_findings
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
    transcript_lists,
)
from dist_train.corpus.layouts.passages import with_speakers_in_ids
from dist_train.corpus.layouts.sets import idle_sets
from dist_train.corpus.lexicon import Lexicon, make_lexicon
from dist_train.corpus.plausibility import warn_of_implausible_transcripts
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import Table, add_unique
from dist_train.corpus.unused_audio import warn_of_unknown_suffixes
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

# The first that matches reads the corpus. Transcripts that lie apart take a search to find, so
# `transcript_lists` is asked only before the last of these, or in place of a manifest.
READERS = sphinx, kaldi, timit, tidigits, lhotse, manifests, librispeech, pairs, fsdd, class_folders
BY_SUFFIX = librispeech, pairs, fsdd, class_folders, transcript_lists  # they list folders for audio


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


def _reader(settings: CorpusSettings) -> ModuleType:
    path = settings.path
    if settings.audio and not settings.audio.is_dir():
        raise UserError(f"{settings.audio}: no such folder (corpus.audio)")
    usual = READERS if path.is_dir() or manifests.matches(path) else ()
    reader: ModuleType | None = next((each for each in usual if each.matches(path)), None)
    in_doubt = reader in (None, class_folders) or (
        reader is manifests and not manifests.can_read(settings)
    )
    if in_doubt and path.exists() and transcript_lists.matches(settings):
        return transcript_lists
    if reader:
        return reader
    if not path.is_dir():
        cause = (
            "is no manifest or list of the audio around it" if path.exists() else "no such folder"
        )
        raise UserError(f"{path}: {cause}; corpus.path must name the corpus, or its manifest")
    warn_of_unknown_suffixes(path)
    transcript_lists.refusals(settings).raise_if_any()
    known = "".join(f"\n  {each.DESCRIPTION}" for each in (*READERS, transcript_lists))
    raise UserError(f"{path}: is not in a known layout; these are:{known}")


def _read_layout(settings: CorpusSettings, problems: Problems) -> Layout:
    reader = _reader(settings)
    if settings.archives and reader is not kaldi:
        raise UserError(f"{settings.path}: is not a Kaldi directory, as corpus.archives needs")
    if settings.audio and reader not in (manifests, transcript_lists):
        raise UserError(f"{settings.path}: has no manifest or list, as corpus.audio needs")
    if reader in BY_SUFFIX and settings.path.is_dir():
        warn_of_unknown_suffixes(settings.audio or settings.path)
    with recording_findings(reader.DESCRIPTION) as findings:
        layout: Layout = reader.read(settings, problems)
        sets = {split: with_speakers_in_ids(own) for split, own in layout.sets.items()}
    layout = replace(layout, sets=sets, findings=findings)
    for split, name in idle_sets(findings).items():
        log.warning("the set %s is not used; corpus.%s can name it", name, split)
    if reader not in (class_folders, fsdd):
        warn_of_implausible_transcripts(sets["train"], layout.has_labels)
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
