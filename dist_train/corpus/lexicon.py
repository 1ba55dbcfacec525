"""Pronunciation lexicons: words, their phones, and the probabilities of their variants."""

import hashlib
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from dist_train.common.errors import Problems, checking
from dist_train.common.text import read_text
from dist_train.corpus.lexicon_files.entries import read_entries
from dist_train.corpus.lexicon_files.notation import plain_entries
from dist_train.corpus.lexicon_files.plausibility import check_phones
from dist_train.corpus.spelling import Spellings, without_variant_mark

Pronunciations: TypeAlias = dict[str, list[tuple[str, ...]]]
VariantWeights: TypeAlias = dict[tuple[str, tuple[str, ...]], float]  # by word and phones, or 1

WRITTEN_WORD = re.compile(r"^([^\t\n]+)\t.*", re.MULTILINE)  # in `Lexicon.text`
LEAST_WEIGHT = 1e-6  # a probability that was rounded to zero still leaves its variant possible


@dataclass(frozen=True)
class Lexicon:
    """Words and their phones. One that was stored or sent holds its `text` until they are needed.

    A search needs only the words, and parsing a large lexicon takes longer than a short search.
    """

    pronunciations: Pronunciations
    phones: list[str]  # a phone's number is its place here
    silence: str  # a phone, allowed between any two words
    fillers: list[str]  # words for noises: trained like any other, but never scored
    # Of each variant, for the words whose variants are not equally likely. They sum to one.
    probabilities: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def from_text(cls, text: str, source: str, settings: dict[str, Any]) -> "Lexicon":
        """The lexicon that has this `text` and these `settings`. Messages name the `source`."""
        lexicon = cls({}, **settings)
        del vars(lexicon)["pronunciations"]
        vars(lexicon).update(text=text, _source=source)
        return lexicon

    if not TYPE_CHECKING:  # or mypy would allow any attribute

        def __getattr__(self, name: str) -> Pronunciations:
            if name != "pronunciations":
                raise AttributeError(f"'Lexicon' object has no attribute '{name}'")
            return vars(self).setdefault(name, _parsed(self, self._source))

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:
        return Lexicon.from_text, (self.text, vars(self).get("_source", "lexicon"), self.settings)

    @property
    def settings(self) -> dict[str, Any]:
        """Every field but the pronunciations."""
        names = "phones", "silence", "fillers", "probabilities"
        return {name: getattr(self, name) for name in names}

    @cached_property
    def text(self) -> str:
        """A line for each pronunciation: the word, a tab, and the phones with spaces between."""
        entries = self.pronunciations.items()
        return "".join([f"{word}\t{' '.join(way)}\n" for word, ways in entries for way in ways])

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256((json.dumps(self.settings) + self.text).encode()).hexdigest()[:32]

    @cached_property
    def words(self) -> list[str]:
        if "pronunciations" in vars(self):
            return sorted(self.pronunciations)
        return [word for word, _ in groupby(sorted(WRITTEN_WORD.findall(self.text)))]

    @cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.words)}

    @cached_property
    def phone_ids(self) -> dict[str, int]:
        return {phone: index for index, phone in enumerate(self.phones)}

    @cached_property
    def spells_phones(self) -> bool:
        """Whether each word but the fillers is a phone's name, so that transcripts are phones."""
        return all(
            ways == [(word,)] or word in self.fillers for word, ways in self.pronunciations.items()
        )

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.words)

    def log_probabilities(self, word: str) -> list[float]:
        """The natural logarithm of the probability of each of a word's pronunciations."""
        if word in self.probabilities:
            return [math.log(probability) for probability in self.probabilities[word]]
        variants = len(self.pronunciations[word])
        return [-math.log(variants)] * variants

    def spellings(self, word: str) -> list[str]:
        """The entries that `word` may mean: itself, or else those in another case or typography."""
        if word in self.pronunciations:
            return [word]
        word = without_variant_mark(word)
        return [word] if word in self.pronunciations else self.in_any_case(word)

    def in_any_case(self, word: str) -> list[str]:
        return self._spellings.of(word)


def _parsed(lexicon: Lexicon, source: str) -> Pronunciations:
    """The pronunciations in a lexicon's text, which a user may have edited."""
    pronunciations: Pronunciations = {}
    shared = {phone: phone for phone in lexicon.phones}.__getitem__  # one string for each phone
    with checking() as problems:
        for number, line in enumerate(lexicon.text.split("\n"), start=1):
            word, _, spoken = line.partition("\t")
            try:
                if word and (way := tuple(map(shared, spoken.split()))):
                    pronunciations.setdefault(word, []).append(way)
                elif line.strip(" "):
                    problems.add(f"{source}:{number}", "expected a word, a tab and its phones")
            except KeyError as error:
                problems.add(f"{source}:{number}", f"{error} is not one of the model's phones")
        for word, shares in lexicon.probabilities.items():
            if word in pronunciations and len(shares) != (count := len(pronunciations[word])):
                cause = f"has {count} pronunciation(s), and {len(shares)} probabilities"
                problems.add(source, f"'{word}' {cause} in the model's settings")
        for word in (word for word in lexicon.fillers if word not in pronunciations):
            problems.add(source, f"lacks '{word}', a filler in the model's settings")
    return pronunciations


def spelled_phone(name: str, phones: Sequence[str]) -> str | None:
    """The phone of this name, or else one that differs only in case."""
    alike = (phone for phone in phones if phone.casefold() == name.casefold())
    return name if name in phones else next(alike, None)


def make_lexicon(
    pronunciations: Pronunciations,
    silence: str,
    fillers: list[str],
    weights: VariantWeights | None = None,
) -> Lexicon:
    phones = {phone for ways in pronunciations.values() for way in ways for phone in way}
    ordered = {word: sorted(pronunciations[word]) for word in sorted(pronunciations)}
    probabilities = variant_probabilities(ordered, weights or {})
    return Lexicon(ordered, sorted(phones | {silence}), silence, sorted(fillers), probabilities)


def variant_probabilities(
    pronunciations: Pronunciations, weights: VariantWeights
) -> dict[str, list[float]]:
    """The weights scaled to sum to one, for each word whose variants differ in weight."""
    probabilities = {}
    for word, ways in pronunciations.items() if weights else ():
        own = [max(weights.get((word, way), 1.0), LEAST_WEIGHT) for way in ways]
        if len(set(own)) > 1:
            probabilities[word] = [weight / sum(own) for weight in own]
    return probabilities


def phone_lexicon(lexicon: Lexicon) -> Lexicon:
    """A lexicon with a word for each phone but silence, and the same phone numbers."""
    spoken = {
        phone
        for word, ways in lexicon.pronunciations.items()
        if word not in lexicon.fillers
        for way in ways
        for phone in way
    }
    words = sorted(set(lexicon.phones) - {lexicon.silence})
    fillers = [phone for phone in words if phone not in spoken]
    return Lexicon({word: [(word,)] for word in words}, lexicon.phones, lexicon.silence, fillers)


def read_pronunciations(path: Path, problems: Problems) -> Pronunciations:
    return read_weighted_pronunciations(path, problems)[0]


def read_weighted_pronunciations(
    path: Path, problems: Problems
) -> tuple[Pronunciations, VariantWeights]:
    """Read a lexicon in any toolkit's form, with the probabilities of the entries that have one."""
    entries, by_line = plain_entries(read_entries(read_text(path), path, problems), path, problems)
    check_phones(entries, path, problems)
    pronunciations: Pronunciations = {}
    weights: VariantWeights = {}
    for number, written, fields in entries:
        word, phones = without_variant_mark(written), tuple(fields)
        if not phones:
            problems.add(f"{path}:{number}", f"'{word}' has no phones")
        elif phones not in (ways := pronunciations.setdefault(word, [])):
            ways.append(phones)
            if number in by_line:
                weights[word, phones] = by_line[number]
    return pronunciations, weights
