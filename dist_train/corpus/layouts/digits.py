"""The English digits in the ARPAbet, for corpora of digits that come without a lexicon."""

from dist_train.corpus.lexicon import Pronunciations

DIGITS = {  # by the character that stands for it in a file's name
    "0": ("ZERO", "Z IH R OW", "Z IY R OW"),
    "1": ("ONE", "W AH N"),
    "2": ("TWO", "T UW"),
    "3": ("THREE", "TH R IY"),
    "4": ("FOUR", "F AO R"),
    "5": ("FIVE", "F AY V"),
    "6": ("SIX", "S IH K S"),
    "7": ("SEVEN", "S EH V AH N"),
    "8": ("EIGHT", "EY T"),
    "9": ("NINE", "N AY N"),
    "o": ("OH", "OW"),
}


def digit_lexicon(words: dict[str, str]) -> Pronunciations:
    """The lexicon of the digits in `words`, which gives the corpus's word for each."""
    return {word: [tuple(way.split()) for way in DIGITS[key][1:]] for key, word in words.items()}
