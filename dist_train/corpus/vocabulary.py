"""Bringing lexicon, transcripts and language model to one spelling of each word."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems, UserError, checking
from dist_train.common.text import streamed_lines
from dist_train.corpus.estimation import GAP
from dist_train.corpus.language_model import END, START, LanguageModel
from dist_train.corpus.lexicon import (
    Lexicon,
    Pronunciations,
    make_lexicon,
    read_pronunciations,
    read_weighted_pronunciations,
)
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.spelling import (
    NOISE,
    is_simple,
    lower_forms,
    printed_words,
    typewritten,
    without_variant_mark,
)
from dist_train.corpus.utterance import Layout, Utterance, labelled

log = logging.getLogger(__name__)

UNKNOWN_WORD, UNKNOWN_PHONE = "<unk>", "<spn>"
SILENCE_WORDS = (START, END, "<sil>")
USUAL_SILENCES = {*SILENCE_WORDS, "!sil"}  # with Kaldi's
NOISE_PHONE = "<noise>"
SINGLE_QUOTES = re.compile(r"(?<!\w)'(\w.{0,2000}?)'(?!\w)")


def assemble_lexicon(
    layout: Layout, settings: CorpusSettings, problems: Problems
) -> tuple[Lexicon, set[str]]:
    """The lexicon, and the words (case-folded) that only mark silence and are left out of it."""
    source = settings.lexicon or layout.lexicon
    noises = read_pronunciations(layout.fillers, problems) if layout.fillers else {}
    if settings.whole_words:
        source = labelled(layout.sets).lexicon
    elif settings.letters:
        special = {word.casefold() for word in noises} | USUAL_SILENCES
        transcripts = (each.words for own in layout.sets.values() for each in own)
        source, bracketed = letter_lexicon(transcripts, special)
        noises |= bracketed
    if source is None:
        raise UserError(
            f"{settings.path}: has no lexicon; name one with corpus.lexicon, or spell the "
            "words with corpus.letters=true"
        )
    spoken, weights = (
        read_weighted_pronunciations(source, problems) if isinstance(source, Path) else (source, {})
    )
    if not spoken:
        raise UserError(f"{source or settings.path}: has no words")
    entries = spoken | noises

    silence = settings.silence_phone or layout.silence_phone
    if silence is None:
        marked = [ways[0][0] for word, ways in entries.items() if word.lower() in SILENCE_WORDS]
        lower_case = any(("sil",) in ways for ways in entries.values())
        silence = marked[0] if marked else "sil" if lower_case else "SIL"
    silent = {word for word in entries if word.lower() in SILENCE_WORDS}
    if not layout.scores_silence:
        silent |= {word for word, ways in entries.items() if ways == [(silence,)]}
    entries = {word: ways for word, ways in entries.items() if word not in silent}

    if settings.unknown_words == "filler" and UNKNOWN_WORD not in map(str.casefold, entries):
        entries[UNKNOWN_WORD] = [(UNKNOWN_PHONE,)]
    fillers = [
        word
        for word, ways in entries.items()
        if word in noises
        or word.casefold() == UNKNOWN_WORD
        or all(layout.noise_phones.issuperset(way) for way in ways)
    ]
    silent_words = {word.casefold() for word in silent} | USUAL_SILENCES
    return make_lexicon(entries, silence, fillers, weights), silent_words


def words_for_model(text: str, place: str, lexicon: Lexicon) -> tuple[str, ...]:
    """Spell a text as a trained model's lexicon does, dropping the usual words for silence."""
    with checking() as problems:
        words = respell(text.split(), place, lexicon, _silent_words(lexicon), problems)
        for word in (word for word in words if word not in lexicon.pronunciations):
            problems.add(place, f"'{word}' is not in the model's lexicon")
    return words


def spelled_words(text: str, lexicon: Lexicon) -> tuple[str, ...]:
    """Spell a text as `words_for_model` does, but keep the words that the lexicon lacks.

    Of several entries that differ only in case, the first is taken.
    """
    return respell(text.split(), "", lexicon, _silent_words(lexicon), Problems())


def _silent_words(lexicon: Lexicon) -> set[str]:
    return {word.casefold() for word in (*SILENCE_WORDS, lexicon.silence, f"!{lexicon.silence}")}


def respell(
    written: Iterable[str], place: str, lexicon: Lexicon, silent_words: set[str], problems: Problems
) -> tuple[str, ...]:
    """Spell printed words as the lexicon does. An unknown word loses only its punctuation."""

    def is_known(word: str) -> bool:
        return bool(lexicon.spellings(word)) or word.casefold() in silent_words

    words = []
    for token in written:
        for word in [token] if token in lexicon.pronunciations else printed_words(token, is_known):
            spellings = lexicon.spellings(word)
            if len(spellings) > 1:
                options = " or ".join(f"'{spelling}'" for spelling in spellings)
                problems.add(place, f"the case of '{word}' is ambiguous: {options}")
            if spellings or word.casefold() not in silent_words:
                words.append(spellings[0] if spellings else word)
    return tuple(words)


def check_unknown_words(
    utterances: Iterable[Utterance], lexicon: Lexicon, policy: str, problems: Problems
) -> None:
    places = defaultdict(list)
    for utterance in utterances:
        for word in utterance.words:
            if word not in lexicon.pronunciations:
                places[word].append(utterance.text_place)
    most_frequent = sorted(places, key=lambda word: (-len(places[word]), word))
    if policy == "error":
        for word in most_frequent:
            problems.add(
                places[word][0],
                f"'{word}' is not in the lexicon (used {len(places[word])}×); "
                "add it, or set corpus.unknown_words to 'skip' or 'filler'",
            )
    elif places:
        listed = ", ".join(f"{word} ({len(places[word])}×)" for word in most_frequent[:20])
        log.warning("%d words are not in the lexicon: %s", len(places), listed)


def read_language_model(path: Path, lexicon: Lexicon) -> LanguageModel:
    """Read an ARPA model and spell its words as the lexicon does."""
    from dist_train.corpus.arpa import read_arpa  # `decode` need not wait for Arrow's functions

    model = read_arpa(path)
    renamed = _lexicon_spellings(model.vocabulary, lexicon, path)
    model = model.respelled(lambda word: renamed.get(word, word)) if renamed else model
    if model.vocabulary.isdisjoint(lexicon.words):
        raise UserError(f"{path}: shares no word with the lexicon")
    if absent := sorted(set(lexicon.words) - model.vocabulary - set(lexicon.fillers)):
        warning = "%s: lacks %d words of the lexicon, which cannot be recognized: %s"
        log.warning(warning, path, len(absent), " ".join(absent[:10]))
    return model


def _lexicon_spellings(vocabulary: set[str], lexicon: Lexicon, path: Path) -> dict[str, str]:
    """The lexicon's spelling of each of a language model's words that it writes otherwise."""
    meanings = defaultdict(list)
    for word in sorted(vocabulary.difference(lexicon.pronunciations)):
        spellings = lexicon.spellings(word)
        if len(spellings) == 1 and spellings[0] not in vocabulary:
            meanings[spellings[0]].append(word)
    renamed = {}
    with checking() as problems:
        for spelling, words in meanings.items():
            # A model of text from the web has don't with either apostrophe.
            first, *others = [w for w in words if w.lower() == spelling.lower()] or words
            if others:
                cause = f"'{first}' and '{others[0]}' may both mean '{spelling}'"
                problems.add(path, f"{cause}; estimate the model from text in one letter case")
            renamed[first] = spelling
    return renamed


def read_sentences(path: Path, lexicon: Lexicon) -> list[tuple[str, ...]]:
    """Read a sentence a line, in the lexicon's spelling, with `GAP` for each unknown word."""
    problems = Problems()
    meanings: dict[str, list[str]] = {}  # by the word as it is written
    counts: Counter[str] = Counter()
    sentences = []
    for place, text in streamed_lines(path):
        tokens = text.split()
        for token in (token for token in tokens if token not in meanings):
            words = respell([token], place, lexicon, USUAL_SILENCES, problems)
            meanings[token] = [word if word in lexicon.pronunciations else GAP for word in words]
        counts.update(tokens)
        if sentence := tuple(chain.from_iterable(map(meanings.__getitem__, tokens))):
            sentences.append(sentence)
    problems.raise_if_any()
    if all(word == GAP for words in meanings.values() for word in words):
        raise UserError(f"{path}: shares no word with the lexicon")
    if unknown := Counter({token: n for token, n in counts.items() if GAP in meanings[token]}):
        listed = ", ".join(f"{token} ({n}×)" for token, n in unknown.most_common(10))
        warning = "%s: %d of its %d words are not in the lexicon, and are left out: %s"
        log.warning(warning, path, unknown.total(), counts.total(), listed)
    return sentences


def letter_lexicon(
    transcripts: Iterable[Sequence[str]], special: set[str]
) -> tuple[Pronunciations, Pronunciations]:
    """The lexicons of spoken words and of noises, but for the `special` words (case-folded).

    A word is written in its commonest case.
    """
    tokens: Counter[str] = Counter()
    for transcript in transcripts:
        text = " ".join(typewritten(w) for w in transcript if w.casefold() not in special)
        # Only its partner tells a quotation mark from the apostrophe of 'em or dogs'.
        tokens.update(SINGLE_QUOTES.sub(r'"\1"', text).split())
    counts: Counter[str] = Counter()
    for token, count in tokens.items():
        for word in printed_words(without_variant_mark(token), is_simple):
            counts[word] += count
    lower = lower_forms({word for word in counts if word.casefold() not in special})
    spoken, noises = Pronunciations(), Pronunciations()
    for form, written in grouped(sorted(lower), lower.__getitem__).items():
        word = max(written, key=counts.__getitem__)
        if NOISE.fullmatch(word):
            noises[word] = [(NOISE_PHONE,)]
        else:
            letters = [each for each in form if unicodedata.category(each)[0] in "LMN"]
            spoken[word] = [tuple(letters or word)]
    return spoken, noises
