"""Pronunciation lexicons in the forms of CMU, Kaldi and the Montreal Forced Aligner (MFA)."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import TypeAlias

from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems
from dist_train.common.text import read_lines

Pronunciations: TypeAlias = dict[str, list[tuple[str, ...]]]
VariantWeights: TypeAlias = dict[tuple[str, tuple[str, ...]], float]  # by word and phones, or 1

VARIANT_MARK = re.compile(r"(?<=.)\(\d+\)$")  # WORD(2)
COMMENT = re.compile(r"^(;;|##|//\s).*|(^|\s)#(\s.*|$)")
PROBABILITY = re.compile(r"1(\.0*)?|0?\.\d+|[\d.]+e-\d+")
NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
MOST_NUMBERS = 4  # between a word and its phones
LEAST_WEIGHT = 1e-6  # a probability that was rounded to zero still leaves its variant possible


@dataclass(frozen=True)
class Lexicon:
    pronunciations: Pronunciations
    phones: list[str]  # a phone's number is its place here
    silence: str  # a phone, allowed between any two words
    fillers: list[str]  # words for noises: trained like any other, but never scored
    # Of each variant, for the words whose variants are not equally likely. They sum to one.
    probabilities: dict[str, list[float]] = field(default_factory=dict)

    @cached_property
    def words(self) -> list[str]:
        return sorted(self.pronunciations)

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
    def _by_folded_case(self) -> dict[str, list[str]]:
        return grouped(self.words, str.casefold)

    def log_probabilities(self, word: str) -> list[float]:
        """The natural logarithm of the probability of each of a word's pronunciations."""
        if word in self.probabilities:
            return [math.log(probability) for probability in self.probabilities[word]]
        variants = len(self.pronunciations[word])
        return [-math.log(variants)] * variants

    def spellings(self, word: str) -> list[str]:
        """The entries that `word` may mean: itself, or else those that differ only in case."""
        word = VARIANT_MARK.sub("", word)
        return [word] if word in self.pronunciations else self.in_any_case(word)

    def in_any_case(self, word: str) -> list[str]:
        return self._by_folded_case.get(word.casefold(), [])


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
    """Read lines of `WORD PHONE...`, any of which may have a probability after the word.

    The three numbers about silence that Kaldi and MFA may put after it are read past.
    """
    rows = [(place, COMMENT.sub("", text).split()) for place, text in read_lines(path)]
    rows = [(place, fields) for place, fields in rows if fields]
    weighted = _has_probabilities([fields for _, fields in rows])
    pronunciations: Pronunciations = defaultdict(list)
    weights: VariantWeights = {}
    for place, fields in rows:
        numbers = _leading_numbers(fields[1:]) if weighted else 0
        word, phones = VARIANT_MARK.sub("", fields[0]), tuple(fields[1 + numbers :])
        if not phones:
            problems.add(place, f"'{word}' has no phones")
        elif numbers and not 0 <= float(fields[1]) < math.inf:
            problems.add(place, f"the probability of '{word}' should be 0 to 1 (got {fields[1]})")
        elif phones not in pronunciations[word]:
            pronunciations[word].append(phones)
            if numbers:
                weights[word, phones] = float(fields[1])
    return dict(pronunciations), weights


def _has_probabilities(rows: list[list[str]]) -> bool:
    """Whether every line has a probability, or any a clear one: phones may be numbers too."""
    return all(len(row) > 2 and PROBABILITY.fullmatch(row[1]) for row in rows) or any(
        len(row) > 2
        and NUMBER.fullmatch(row[1])
        and not row[1].isdecimal()
        and not NUMBER.fullmatch(row[-1])
        for row in rows
    )


def _leading_numbers(fields: list[str]) -> int:
    """How many of the fields after a word come before its phones."""
    numbers = list(takewhile(NUMBER.fullmatch, fields[:MOST_NUMBERS]))
    # After the probability, whole numbers alone are phones, unless they fill the columns.
    full = len(numbers) == MOST_NUMBERS < len(fields) and not NUMBER.fullmatch(fields[-1])
    return len(numbers) if full or not "".join(numbers[1:]).isdecimal() else 1
