"""A lexicon that spells each word by its letters, for a corpus that has none."""

import re
import unicodedata
from collections.abc import Iterable

from dist_train.corpus.lexicon import VARIANT_MARK, Pronunciations

PUNCTUATION = '.,;:!?"“”„«»…¿¡—–。，、！？।'  # noqa: RUF001 (apostrophes and hyphens may be letters)
NOISE = re.compile(r"<.+>|\[.+\]|\+\+.+\+\+")
NOISE_PHONE = "<noise>"


def without_punctuation(word: str) -> str:
    bare = word.strip(PUNCTUATION)
    return bare if bare.strip("-") else ""


def letter_lexicon(words: Iterable[str]) -> tuple[Pronunciations, Pronunciations]:
    """The spoken words and the noises. A word is written in its commonest letter case."""
    spellings: dict[str, list[str]] = {}
    for word in filter(None, (without_punctuation(VARIANT_MARK.sub("", w)) for w in words)):
        spellings.setdefault(word.casefold(), []).append(word)
    spoken, noises = Pronunciations(), Pronunciations()
    for written in spellings.values():
        word = max(sorted(set(written)), key=written.count)
        if NOISE.fullmatch(word):
            noises[word] = [(NOISE_PHONE,)]
        else:
            letters = [each for each in word.lower() if unicodedata.category(each)[0] in "LMN"]
            spoken[word] = [tuple(letters or word)]
    return spoken, noises
