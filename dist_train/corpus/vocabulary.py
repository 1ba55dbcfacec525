"""Bringing lexicon, transcripts and language model to one spelling of each word."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems, UserError, checking
from dist_train.common.text import read_lines
from dist_train.corpus.estimation import GAP
from dist_train.corpus.language_model import END, START, LanguageModel
from dist_train.corpus.lexicon import (
    VARIANT_MARK,
    Lexicon,
    Pronunciations,
    make_lexicon,
    read_pronunciations,
    read_weighted_pronunciations,
)
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.utterance import Layout, Utterance, labelled

log = logging.getLogger(__name__)

UNKNOWN_WORD, UNKNOWN_PHONE = "<unk>", "<spn>"
SILENCE_WORDS = (START, END, "<sil>")
USUAL_SILENCES = {*SILENCE_WORDS, "!sil"}  # with Kaldi's
PUNCTUATION = '.,;:!?"“”„«»…¿¡—–。，、！？।'  # noqa: RUF001 (apostrophes and hyphens may be letters)
NOISE = re.compile(r"<.+>|\[.+\]|\+\+.+\+\+")
NOISE_PHONE = "<noise>"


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
        written = (word for own in layout.sets.values() for each in own for word in each.words)
        source, bracketed = letter_lexicon(w for w in written if w.casefold() not in special)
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
    """Spell the words as the lexicon does. An unknown word loses only the punctuation around it."""
    words = []
    for word in written:
        spellings = lexicon.spellings(word)
        if not (spellings or word.casefold() in silent_words):
            spellings = lexicon.spellings(word := without_punctuation(word))
        if not word:
            continue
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
    written: dict[str, str] = {}  # the lexicon's spelling to the model's
    plain = {word for word in lexicon.pronunciations if not word.endswith(")")}  # mean themselves
    for word in sorted(model.vocabulary - plain):
        spellings = lexicon.spellings(word)
        if len(spellings) == 1 and spellings[0] not in model.vocabulary:
            first = written.setdefault(spellings[0], word)
            if first != word:
                raise UserError(f"{path}: '{first}' and '{word}' may both mean '{spellings[0]}'")
    renamed = {word: spelling for spelling, word in written.items()}
    model = model.respelled(lambda word: renamed.get(word, word)) if renamed else model
    if model.vocabulary.isdisjoint(lexicon.words):
        raise UserError(f"{path}: shares no word with the lexicon")
    if absent := sorted(set(lexicon.words) - model.vocabulary - set(lexicon.fillers)):
        warning = "%s: lacks %d words of the lexicon, which cannot be recognized: %s"
        log.warning(warning, path, len(absent), " ".join(absent[:10]))
    return model


def read_sentences(path: Path, lexicon: Lexicon) -> list[list[str]]:
    """Read a sentence a line, in the lexicon's spelling, with `GAP` for each unknown word."""
    problems = Problems()
    meanings: dict[str, list[str]] = {}  # by the word as it is written
    counts: Counter[str] = Counter()
    sentences = []
    for place, text in read_lines(path):
        tokens = text.split()
        for token in (token for token in tokens if token not in meanings):
            words = respell([token], place, lexicon, USUAL_SILENCES, problems)
            meanings[token] = [word if word in lexicon.pronunciations else GAP for word in words]
        counts.update(tokens)
        if sentence := [word for token in tokens for word in meanings[token]]:
            sentences.append(sentence)
    problems.raise_if_any()
    if all(word == GAP for words in meanings.values() for word in words):
        raise UserError(f"{path}: shares no word with the lexicon")
    if unknown := Counter({token: n for token, n in counts.items() if GAP in meanings[token]}):
        listed = ", ".join(f"{token} ({n}×)" for token, n in unknown.most_common(10))
        warning = "%s: %d of its %d words are not in the lexicon, and are left out: %s"
        log.warning(warning, path, unknown.total(), counts.total(), listed)
    return sentences


def without_punctuation(word: str) -> str:
    bare = word.strip(PUNCTUATION)
    return bare if bare.strip("-") else ""


def letter_lexicon(words: Iterable[str]) -> tuple[Pronunciations, Pronunciations]:
    """The lexicons of spoken words and of noises. A word is written in its commonest case."""
    bare = filter(None, (without_punctuation(VARIANT_MARK.sub("", word)) for word in words))
    spoken, noises = Pronunciations(), Pronunciations()
    for written in grouped(bare, str.casefold).values():
        word = max(sorted(set(written)), key=written.count)
        if NOISE.fullmatch(word):
            noises[word] = [(NOISE_PHONE,)]
        else:
            letters = [each for each in word.lower() if unicodedata.category(each)[0] in "LMN"]
            spoken[word] = [tuple(letters or word)]
    return spoken, noises
