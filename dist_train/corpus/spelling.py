"""Words as they are printed, in any script: their letter case, typography and punctuation."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache

from dist_train.common.arrays import grouped

VARIANT_MARK = re.compile(r"(?<=.)\(\d+\)$")  # WORD(2)
NOISE = re.compile(r"(<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+[^+]+\+\+)")

ZERO_WIDTH_SPACE, JOINERS = "\u200b", "\u200c\u200d"  # joiners spell Persian and Indic words
# Soft hyphens, direction marks, variation selectors, Arabic's tatweel, and Armenian's marks of
# intonation, which stand inside a word.
UNSPOKEN = re.compile(
    "[\u00ad\u061c\u200e\u200f\u202a-\u202e\u2060-\u2069\ufe00-\ufe0f\ufeff\u0640\u055b\u055c\u055e]"
)
STRAY_JOINERS = re.compile(rf"^[{JOINERS}]+|(?<=[\w!-~])[{JOINERS}]+$")  # not after a virama
# Ligatures, Arabic's positional forms, and full and half widths. All of NFKC would also turn tʰ
# into th, and take Thai vowels apart.
PRESENTATION_FORMS = re.compile("[\ufb00-\ufdef\ufe70-\ufefc\uff00-\uffef]+")
TYPEWRITTEN = str.maketrans("\u2018\u2019\u00b4\u2032`\u2010\u2011", "'''''--")
# For matching only: a lexicon may differ from a text in these, but they belong to their words.
OPTIONAL = str.maketrans("\u02bb\u02bc", "''", JOINERS + ZERO_WIDTH_SPACE)

DOTLESS_I, DOTTED_I = "\u0131", "\u0130"
# Unicode's punctuation that is read aloud, or is notation, or is part of a Hebrew word.
NOT_PUNCTUATION = "#%&@§‰\u066a\\[]\u05f3\u05f4"
MORE_PUNCTUATION = "|~♪♫" + ZERO_WIDTH_SPACE
SIGNED = re.compile(r"(?<![-.])[-.]\d")  # -5 and .5
MOST_MARKS = 3  # that a lexicon's word may have at either end


def without_variant_mark(word: str) -> str:
    return VARIANT_MARK.sub("", word) if word.endswith(")") else word


def typewritten(word: str) -> str:
    """The word without invisible marks, and with plain apostrophes, hyphens and letter forms."""
    if word.isascii():
        return word.replace("`", "'")
    word = PRESENTATION_FORMS.sub(lambda forms: unicodedata.normalize("NFKC", forms[0]), word)
    word = STRAY_JOINERS.sub("", UNSPOKEN.sub("", word))
    # A vowel sign's positional form unfolds to a space and the sign.
    return unicodedata.normalize("NFC", word.translate(TYPEWRITTEN).replace(" ", ""))


def _lower(word: str, turkic: bool = False) -> str:
    """Lower case that keeps every letter: `casefold` turns ß into ss, and `lower` İ into two."""
    return (word.replace("I", DOTLESS_I) if turkic else word).replace(DOTTED_I, "i").lower()


def lower_forms(words: Collection[str]) -> dict[str, str]:
    """Each word in lower case. The other words show what a capital I or SS stands for."""
    text = "".join(words)
    turkic = 10 * (text.count(DOTLESS_I) + text.count(DOTTED_I)) > text.count("i") + text.count("I")
    sharp = {word.upper(): _lower(word) for word in sorted(words) if "ß" in word}

    def lower(word: str) -> str:
        usual, dotless = _lower(word), _lower(word, turkic=True)
        if dotless in words or usual in words:
            return dotless if dotless in words else usual
        return sharp.get(word, dotless if turkic else usual)

    return {word: lower(word) for word in words}


class Spellings:
    """Finds the words of a vocabulary that differ from another only in case or typography."""

    def __init__(self, vocabulary: Iterable[str]) -> None:
        self._by_key = grouped(vocabulary, _loose_key)

    def of(self, word: str) -> list[str]:
        """The nearest such words: Maße finds maße, or else MASSE, but never masse."""
        near = self._by_key.get(_loose_key(word), [])
        turkic = any(letter in each for each in (word, *near) for letter in (DOTLESS_I, DOTTED_I))
        tests: list[Callable[[str], bool]] = [
            lambda each: _lower(each, turkic) == _lower(word, turkic),
            lambda each: _lower(_bare(each), turkic) == _lower(_bare(word), turkic),
            lambda each: _differ_in_case(_bare(each), _bare(word)),
        ]
        return next(filter(None, (list(filter(test, near)) for test in tests)), [])


def _bare(word: str) -> str:
    return typewritten(word).translate(OPTIONAL).replace("ς", "σ")


def _loose_key(word: str) -> str:
    if word.isascii():
        return word.lower().replace("`", "'")
    return _lower(_bare(word)).casefold().replace(DOTLESS_I, "i")


def _differ_in_case(one: str, other: str) -> bool:
    """Whether capitals explain all that differs, even where they lose a letter, as SS loses ß."""
    return _lower(one).replace("ς", "σ") == _lower(other).replace("ς", "σ") or any(
        first in (second.upper(), second.capitalize())
        for first, second in ((one, other), (other, one))
    )


@cache
def punctuation() -> str:
    """The marks of every script that are not spoken."""
    marks = (c for c in map(chr, range(0x1F000)) if unicodedata.category(c).startswith("P"))
    return "".join(mark for mark in marks if mark not in NOT_PUNCTUATION) + MORE_PUNCTUATION


@cache
def _separators() -> tuple[re.Pattern[str], re.Pattern[str]]:
    """The marks that always part two words, and those that may also join a compound."""
    inner = "'_·\"-.,:/"
    always = re.escape("".join(mark for mark in punctuation() if mark not in inner))
    outside_numbers = r"(?<!\d)[{0}]|[{0}](?!\d)".format  # 3.5, 1,000, 10:30 and 1/2 stay whole
    return (
        re.compile(rf"[{always}]|--+|\.\.+|{outside_numbers(',:/')}"),
        re.compile(rf"(?<=.)-|{outside_numbers('.')}"),
    )


def is_simple(word: str) -> bool:
    """Whether no punctuation could be taken from the word, other than an apostrophe at an end."""
    core = _edges(word)[1]
    parted = any(pattern.search(core) for pattern in (NOISE, *_separators()))
    return bool(core) and word.strip("'") == core and word == typewritten(word) and not parted


def printed_words(token: str, is_known: Callable[[str], bool]) -> list[str]:
    """The words in a run of text without spaces, which lose no more marks than makes them known.

    An unknown word loses the punctuation around it. A noise, such as [cough], keeps its brackets.
    """
    if is_known(token):
        return [token]
    token = typewritten(without_variant_mark(token))
    lead, core, trail = _edges(token)
    known = next(filter(is_known, _with_marks(lead, core, trail)), None)
    # Without its brackets, a noise would be taken for the word that names it.
    if known and (NOISE.search(known) or not NOISE.search(token)):
        return [known]
    if NOISE.fullmatch(token):
        return [token]
    always, in_compounds = _separators()
    if len(parts := NOISE.split(token)) > 1 or len(parts := always.split(token)) > 1:
        return [word for part in parts if part for word in printed_words(part, is_known)]
    if len(parts := in_compounds.split(core)) > 1:
        words = [word for part in parts if part for word in printed_words(part, is_known)]
        if all(map(is_known, words)):
            return words
    article, apostrophe, rest = core.partition("'")  # l'homme, if the lexicon has l'
    if len(rest) > 2 and is_known(article + apostrophe) and is_known(rest):
        return [article + apostrophe, rest]
    return [core] if core else []


def _edges(token: str) -> tuple[str, str, str]:
    """The punctuation before a word, the word, and the punctuation after it."""
    start = len(token) - len(token.lstrip(punctuation()))
    if start and SIGNED.match(token, start - 1):
        start -= 1
    core = token[start:].rstrip(punctuation())
    return token[:start], core, token[start + len(core) :]


def _with_marks(lead: str, core: str, trail: str) -> Iterator[str]:
    """The forms that a lexicon may hold, likeliest first: 'em, dogs', U.S. or (laughs)."""
    if not core:
        return
    if not ("'" in lead and "'" in trail):  # a pair of them are quotation marks
        yield "'" * lead.endswith("'") + core + "'" * trail.startswith("'")
    for before in range(min(len(lead), MOST_MARKS) + 1):
        for after in range(min(len(trail), MOST_MARKS) + 1):
            yield lead[len(lead) - before :] + core + trail[:after]
