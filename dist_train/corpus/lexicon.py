"""Pronunciation lexicons in the CMU and Kaldi forms."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from dist_train.common.errors import Problems
from dist_train.common.text import read_lines

Pronunciations: TypeAlias = dict[str, list[tuple[str, ...]]]

VARIANT_MARK = re.compile(r"(?<=.)\(\d+\)$")  # WORD(2)
COMMENT = re.compile(r"^(;;|##|//\s).*|(^|\s)#(\s.*|$)")
PROBABILITY = re.compile(r"1(\.0*)?|0?\.\d+|[\d.]+e-\d+")


@dataclass(frozen=True)
class Lexicon:
    pronunciations: Pronunciations
    phones: list[str]  # a phone's number is its place here
    silence: str  # a phone, allowed between any two words
    fillers: list[str]  # words for noises: trained like any other, but never scored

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
        spellings = defaultdict(list)
        for word in self.words:
            spellings[word.casefold()].append(word)
        return dict(spellings)

    def spellings(self, word: str) -> list[str]:
        """The entries that `word` may mean: itself, or else those that differ only in case."""
        word = VARIANT_MARK.sub("", word)
        if word in self.pronunciations:
            return [word]
        return self.in_any_case(word)

    def in_any_case(self, word: str) -> list[str]:
        return self._by_folded_case.get(word.casefold(), [])


def spelled_phone(name: str, phones: Sequence[str]) -> str | None:
    """The phone of this name, or else one that differs only in case."""
    alike = (phone for phone in phones if phone.casefold() == name.casefold())
    return name if name in phones else next(alike, None)


def make_lexicon(pronunciations: Pronunciations, silence: str, fillers: list[str]) -> Lexicon:
    phones = {phone for ways in pronunciations.values() for way in ways for phone in way}
    ordered = {word: sorted(pronunciations[word]) for word in sorted(pronunciations)}
    return Lexicon(ordered, sorted(phones | {silence}), silence, sorted(fillers))


def phone_lexicon(lexicon: Lexicon) -> Lexicon:
    """A word for each phone but silence. Phones keep their numbers, so one model serves both."""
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
    """Lines of `WORD PHONE...`. Kaldi's column of probabilities is read past."""
    rows = [(place, COMMENT.sub("", text).split()) for place, text in read_lines(path)]
    rows = [(place, fields) for place, fields in rows if fields]
    weighted = all(len(fields) > 2 and PROBABILITY.fullmatch(fields[1]) for _, fields in rows)
    pronunciations: Pronunciations = defaultdict(list)
    for place, fields in rows:
        word, phones = VARIANT_MARK.sub("", fields[0]), tuple(fields[2 if weighted else 1 :])
        if not phones:
            problems.add(place, f"'{word}' has no phones")
        elif phones not in pronunciations[word]:
            pronunciations[word].append(phones)
    return dict(pronunciations)
