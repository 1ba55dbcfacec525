"""Noticing phones that are probably something else, from a form of lexicon that nobody foresaw."""

import logging
import re
from collections import Counter
from itertools import chain
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.corpus.lexicon_files.entries import NUMBER, Entry
from dist_train.corpus.spelling import NOISE

log = logging.getLogger(__name__)

MOST_DIGIT_PHONES = 10  # X-SAMPA has eight, and few languages have more tones
BRACKETED = re.compile(r".*[()\[\]].*|/.*|.*[/,;]|\{.+\}|\".+\"")
WORDLIKE = re.compile(r"[^\W\d_]{4,}")
FEWEST_ENTRIES = 5  # in which a phone that is used once stands out


def check_phones(entries: list[Entry], path: Path, problems: Problems) -> None:
    """Refuse fractions as phones, and warn of phones that look like numbers, brackets or words."""
    uses = Counter(chain.from_iterable([phones for _, _, phones in entries]))
    numbers = set(filter(NUMBER.fullmatch, uses))
    whole = {number for number in numbers if number.isdecimal()}
    for number, word, phone in _uses(entries, numbers - whole):
        cause = f"'{word}' has the number {phone} among its phones; a probability goes before them"
        problems.add(f"{path}:{number}", cause)
    lead = all(phones[0] in whole for _, _, phones in entries if phones)
    rare = [phone for phone, count in uses.items() if count == 1 and len(entries) >= FEWEST_ENTRIES]
    suspects = {
        "numbers": whole if len(whole) > MOST_DIGIT_PHONES or lead else set(),
        "brackets or punctuation": set(filter(BRACKETED.fullmatch, uses)),
        "words": set(filter(WORDLIKE.fullmatch, rare)),
    }
    for kind, phones in suspects.items():
        if found := _uses(entries, phones):
            number, word, _ = found[0]
            listed = " ".join(list(dict.fromkeys(phone[:40] for *_, phone in found))[:10])
            log.warning(
                "%s:%d: some phones look like %s, first in '%s': %s; "
                "a line should hold a word and its phones, with spaces between them",
                *(path, number, kind, word, listed),
            )


def _uses(entries: list[Entry], suspects: set[str]) -> list[tuple[int, str, str]]:
    """Where these phones occur, other than as the one unit of a noise or of a whole word."""
    return [
        (number, word, phone)
        for number, word, phones in (entries if suspects else ())
        for phone in dict.fromkeys(phones)
        if phone in suspects
        and not (len(phones) == 1 and (NOISE.fullmatch(word) or _is_named_after(phone, word)))
    ]


def _is_named_after(phone: str, word: str) -> bool:
    return phone.casefold().strip("!+<>[]()") == word.casefold().strip("!+<>[]()")
