"""Reading a text from which to estimate a language model."""

import logging
from collections import Counter
from pathlib import Path

from dist_train.common.errors import Problems, UserError
from dist_train.common.text import read_lines
from dist_train.corpus.estimation import GAP
from dist_train.corpus.lexicon import Lexicon
from dist_train.corpus.vocabulary import SILENCE_WORDS, respell

log = logging.getLogger(__name__)


def read_sentences(path: Path, lexicon: Lexicon) -> list[list[str]]:
    """A sentence for each line, in the lexicon's spelling, with `GAP` for each unknown word."""
    problems, silent = Problems(), {*SILENCE_WORDS, "!sil"}
    meanings: dict[str, list[str]] = {}  # by the word as it is written
    counts: Counter[str] = Counter()
    sentences = []
    for place, text in read_lines(path):
        tokens = text.split()
        for token in (token for token in tokens if token not in meanings):
            words = respell([token], place, lexicon, silent, problems)
            meanings[token] = [word if word in lexicon.pronunciations else GAP for word in words]
        counts.update(tokens)
        if sentence := [word for token in tokens for word in meanings[token]]:
            sentences.append(sentence)
    problems.raise_if_any()
    if all(word == GAP for words in meanings.values() for word in words):
        raise UserError(f"{path}: shares no word with the lexicon")
    if unknown := Counter({token: n for token, n in counts.items() if GAP in meanings[token]}):
        listed = ", ".join(f"{token} ({n}×)" for token, n in unknown.most_common(10))
        log.warning(
            "%s: %d of its %d words are not in the lexicon, and are left out: %s",
            *(path, unknown.total(), counts.total(), listed),
        )
    return sentences
