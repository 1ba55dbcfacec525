"""Estimating unigrams, bigrams and trigrams from text."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Int32s, Ints
from dist_train.corpus.language_model import END, LN10, START, LanguageModel, Section, from_sections

NEVER = -99 * LN10  # what ARPA files write for a probability of zero
TOKENS_AT_ONCE = 2**20
GAP = " "  # in a sentence, stands for an unknown word: no n-gram reaches across it
FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)  # KenLM's, for a text too small to estimate them from


class _Text(NamedTuple):
    words: list[str]  # sorted; a gap's number is one past the last
    tokens: Int32s  # the sentences in a row, each between <s> and </s>
    start: int

    @property
    def gap(self) -> int:
        return len(self.words)


def _numbered(sentences: Iterable[Sequence[str]], vocabulary: Iterable[str]) -> _Text:
    sentences = list(sentences)
    words = sorted({START, END}.union(vocabulary, chain.from_iterable(sentences)) - {GAP})
    ids = {word: index for index, word in enumerate([*words, GAP])}
    tokens = chain.from_iterable((START, *words, END) for words in sentences)
    return _Text(words, np.fromiter(map(ids.__getitem__, tokens), np.int32), ids[START])


def _section(columns: Sequence[Ints], log_probability: Floats, backoff: Floats | None) -> Section:
    rows = np.stack(columns, axis=1).astype(np.int32)
    return Section(rows, log_probability, np.zeros(len(rows)) if backoff is None else backoff)


def _pairs(firsts: Int32s, seconds: Int32s, base: int) -> tuple[Ints, Ints, Ints]:
    """The distinct pairs' two members, in order, and their counts."""
    # Sorted in place: `np.unique` holds several copies, each of twice the size of the text.
    keys = firsts.astype(np.int64)
    keys *= base
    keys += seconds
    keys.sort()
    starts = np.flatnonzero(np.concatenate(([True], keys[1:] != keys[:-1]))[: len(keys)])
    return keys[starts] // base, keys[starts] % base, np.diff(starts, append=len(keys))


def _pair_numbers(tokens: Int32s, keys: Ints, base: int) -> Int32s:
    """For each token but the last, the place among the sorted `keys` of its pair with the next."""
    numbers = np.empty(max(len(tokens) - 1, 0), np.int32)
    for start in range(0, len(numbers), TOKENS_AT_ONCE):
        own = tokens[start : start + TOKENS_AT_ONCE + 1].astype(np.int64)
        distinct, inverse = np.unique(own[:-1] * base + own[1:], return_inverse=True)
        numbers[start : start + TOKENS_AT_ONCE] = np.searchsorted(keys, distinct)[inverse]
    return numbers


def _add_one(text: _Text, vocabulary: set[str]) -> Floats:
    counts = np.bincount(text.tokens, minlength=text.gap + 1)[:-1]
    counts += [word in vocabulary or word == END for word in text.words]
    counts[text.start] = 0
    # numpy's logarithm differs by processor in the last digit, which a written model would show.
    distinct, inverse = np.unique(counts, return_inverse=True)
    shares = (distinct / counts.sum()).tolist()
    # Nothing predicts <s>, but ARPA keeps a history's back-off weight on its unigram's line.
    return np.array([math.log(share) if share else NEVER for share in shares])[inverse]


def estimate_unigram(
    sentences: Iterable[Sequence[str]], vocabulary: Iterable[str]
) -> LanguageModel:
    """Estimate relative frequencies, with one added to the count of each word in `vocabulary`."""
    text = _numbered(sentences, vocabulary := set(vocabulary))
    values = np.delete(_add_one(text, vocabulary), text.start)
    words = [word for word in text.words if word != START]
    return from_sections(words, [_section([np.arange(len(words))], values, None)])


def estimate_bigram(sentences: Iterable[Sequence[str]], vocabulary: Iterable[str]) -> LanguageModel:
    """Witten-Bell: P(w | h) = (c(h, w) + T(h) P(w)) / (c(h) + T(h)), where T(h) words follow h.

    An unseen pair keeps only the second term, so T(h) / (c(h) + T(h)) is the back-off weight.
    """
    text = _numbered(sentences, vocabulary := set(vocabulary))
    unigram, size = _add_one(text, vocabulary), len(text.words)
    before, after = text.tokens[:-1], text.tokens[1:]
    real = (after != text.start) & (before != text.gap) & (after != text.gap)
    history, word, counts = _pairs(before[real], after[real], size)
    kinds = np.bincount(history, minlength=size)
    totals = np.bincount(history, counts, size) + kinds
    backoff = np.log(np.divide(kinds, totals, out=np.ones(size), where=kinds > 0))
    bigram = np.log((counts + kinds[history] * np.exp(unigram[word])) / totals[history])
    unigrams = _section([np.arange(size)], unigram, backoff)
    return from_sections(text.words, [unigrams, _section([history, word], bigram, None)])


def estimate_trigram(
    sentences: Iterable[Sequence[str]], vocabulary: Iterable[str]
) -> LanguageModel:
    """Interpolated modified Kneser-Ney (Chen and Goodman, 1998), down to a uniform distribution.

    Below the trigrams, an n-gram's count is that of the different words seen before it.
    """
    text = _numbered(sentences, vocabulary)
    tokens, size = text.tokens, len(text.words)
    # Pair i is tokens i and i + 1, and a triple is two pairs that overlap.
    first, second, seen = _pairs(tokens[:-1], tokens[1:], size + 1)
    pair = _pair_numbers(tokens, first * (size + 1) + second, size + 1)
    predicts = (second != text.start) & (second != text.gap)
    real = predicts & (first != text.gap)
    left, right, triples = _pairs(pair[:-1], pair[1:], len(first))
    left, right, triples = (each[real[right]] for each in (left, right, triples))

    counts = np.bincount(second[predicts], minlength=size)
    uniform = np.full(size, 1 / (size - 1))
    unigram, _ = _interpolated(np.zeros(size, np.int64), counts, uniform, 1)

    counts = np.where(first == text.start, seen, np.bincount(right, minlength=len(first)))
    bigram = np.zeros(len(first))
    bigram[real], after_word = _interpolated(first[real], counts[real], unigram[second[real]], size)

    left, right, triples = (each[real[left]] for each in (left, right, triples))
    trigram, after_pair = _interpolated(left, triples, bigram[right], len(first))

    log_unigram = np.where(np.arange(size) == text.start, NEVER, np.log(unigram))
    sections = (
        _section([np.arange(size)], log_unigram, np.log(after_word)),
        _section([first[real], second[real]], np.log(bigram[real]), np.log(after_pair[real])),
        _section([first[left], second[left], second[right]], np.log(trigram), None),
    )
    return from_sections(text.words, sections)


def _interpolated(history: Ints, counts: Ints, lower: Floats, size: int) -> tuple[Floats, Floats]:
    """Each n-gram's probability, and the share of each of `size` histories that backs off."""
    # P(w | h) = (c(h, w) − D(c(h, w))) / c(h) + γ(h) P(w | h'), with γ(h) = Σ_w D(c(h, w)) / c(h)
    taken = np.array([0.0, *_discounts(counts)])[np.minimum(counts, 3)]
    totals = np.bincount(history, counts, size)
    freed = np.bincount(history, taken, size)
    share = np.divide(freed, totals, out=np.ones(size), where=totals > 0)
    return (counts - taken) / np.maximum(totals[history], 1) + share[history] * lower, share


def _discounts(counts: Ints) -> Sequence[float]:
    """The Kneser-Ney discounts for a count of one, of two, and of more."""
    n = np.bincount(np.minimum(counts, 5), minlength=5).tolist()  # n[c] n-grams have the count c
    if not all(n[1:5]):
        return FALLBACK_DISCOUNTS
    found = [c - (c + 1) * n[1] / (n[1] + 2 * n[2]) * n[c + 1] / n[c] for c in (1, 2, 3)]
    return found if min(found) > 0 else FALLBACK_DISCOUNTS
