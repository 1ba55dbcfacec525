"""Back-off n-gram models: the ARPA format, and estimation of unigrams and bigrams."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

from dist_train.common.errors import Problems, UserError
from dist_train.common.text import read_lines

Ngram: TypeAlias = tuple[str, ...]

START, END = "<s>", "</s>"
LN10 = math.log(10)
NEVER = -99 * LN10  # what ARPA files write for a probability of zero
COUNT_LINE = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)", re.IGNORECASE)
SECTION_LINE = re.compile(r"\\(\d+)-grams:", re.IGNORECASE)


@dataclass(frozen=True)
class LanguageModel:
    log_probabilities: dict[Ngram, float]  # natural logarithms
    backoffs: dict[Ngram, float]  # zero where absent

    @cached_property
    def histories(self) -> set[Ngram]:
        """The word sequences that change what may follow."""
        return {ngram[:-1] for ngram in self.log_probabilities} | {()}

    @cached_property
    def vocabulary(self) -> set[str]:
        return {ngram[-1] for ngram in self.log_probabilities} - {START, END}

    @property
    def is_uniform(self) -> bool:
        """Whether it favours no word, and so has learned from no text."""
        entries = self.log_probabilities.items()
        return len({value for ngram, value in entries if ngram[-1] in self.vocabulary}) <= 1

    def shortened(self, words: Ngram) -> tuple[Ngram, float]:
        """The longest end of `words` that is a history, and the weight of backing off to it."""
        weight = 0.0
        while words not in self.histories:
            weight += self.backoffs.get(words, 0.0)
            words = words[1:]
        return words, weight

    def respelled(self, spell: Callable[[str], str]) -> "LanguageModel":
        return LanguageModel(
            {tuple(map(spell, ngram)): value for ngram, value in self.log_probabilities.items()},
            {tuple(map(spell, ngram)): value for ngram, value in self.backoffs.items()},
        )


def estimate_unigram(
    sentences: Iterable[Sequence[str]], vocabulary: Iterable[str]
) -> LanguageModel:
    """Relative frequencies, with one added to the count of each word in `vocabulary`."""
    counts = Counter([*vocabulary, END])
    for words in sentences:
        counts.update([*words, END])
    total = counts.total()
    return LanguageModel({(word,): math.log(n / total) for word, n in sorted(counts.items())}, {})


def estimate_bigram(sentences: Iterable[Sequence[str]], vocabulary: Iterable[str]) -> LanguageModel:
    """Witten-Bell: P(w | h) = (c(h, w) + T(h) P(w)) / (c(h) + T(h)), where T(h) words follow h.

    An unseen pair keeps only the second term, so T(h) / (c(h) + T(h)) is the back-off weight.
    """
    sentences = list(sentences)
    unigram = estimate_unigram(sentences, vocabulary).log_probabilities
    followers: dict[str, Counter[str]] = defaultdict(Counter)
    for words in sentences:
        for history, word in pairwise([START, *words, END]):
            followers[history][word] += 1
    # Nothing predicts <s>, but ARPA keeps a history's back-off weight on its unigram's line.
    log_probabilities = {(START,): NEVER, **unigram}
    backoffs: dict[Ngram, float] = {}
    for history, counts in sorted(followers.items()):
        kinds, total = len(counts), counts.total() + len(counts)
        backoffs[(history,)] = math.log(kinds / total)
        for word, count in sorted(counts.items()):
            share = count + kinds * math.exp(unigram[(word,)])
            log_probabilities[history, word] = math.log(share / total)
    return LanguageModel(log_probabilities, backoffs)


def read_arpa(path: Path) -> LanguageModel:
    lines = read_lines(path)
    starts = [index for index, line in enumerate(lines) if line.text.lower() == "\\data\\"]
    if not starts:
        raise UserError(f"{path}: is not an ARPA model: it has no \\data\\ line")
    problems = Problems()
    declared: dict[int, int] = {}
    found: Counter[int] = Counter()
    log_probabilities, backoffs, order = {}, {}, 0
    for place, text in lines[starts[-1] + 1 :]:
        if text.lower() == "\\end\\":
            break
        if section := SECTION_LINE.fullmatch(text):
            order = int(section[1])
        elif count := COUNT_LINE.fullmatch(text):
            declared[int(count[1])] = int(count[2])
        else:
            found[order] += 1
            try:
                ngram, log_probability, backoff = _parse_ngram(text, order)
            except ValueError as error:
                problems.add(place, str(error))
                continue
            log_probabilities[ngram] = log_probability
            if backoff and order < max(declared, default=0):
                backoffs[ngram] = backoff
    for order in sorted((declared.keys() | found.keys()) - {0}):
        if declared.get(order, 0) != found[order]:
            problems.add(
                path, f"declares {declared.get(order, 0)} {order}-grams, has {found[order]}"
            )
    if (END,) not in log_probabilities:
        problems.add(path, f"has no unigram for {END}, so a sentence cannot end")
    problems.raise_if_any()
    _add_missing_prefixes(log_probabilities, backoffs)
    return LanguageModel(log_probabilities, backoffs)


def _add_missing_prefixes(
    log_probabilities: dict[Ngram, float], backoffs: dict[Ngram, float]
) -> None:
    """Pruning can leave `A B C` without `A B`, and then nothing would lead to its history."""
    prefixes = {ngram[:length] for ngram in log_probabilities for length in range(2, len(ngram))}
    for prefix in sorted(prefixes - log_probabilities.keys()):
        weight, known = 0.0, prefix
        while known and known not in log_probabilities:
            weight, known = weight + backoffs.get(known[:-1], 0.0), known[1:]
        if known:
            log_probabilities[prefix] = weight + log_probabilities[known]


def _parse_ngram(text: str, order: int) -> tuple[Ngram, float, float]:
    if order == 0:
        raise ValueError("expected 'ngram N=COUNT' or '\\1-grams:'")
    fields = text.split()
    expected = f"expected a log probability, {order} word(s) and perhaps a back-off weight"
    if len(fields) not in (order + 1, order + 2):
        raise ValueError(expected)
    try:
        log_probability, backoff = float(fields[0]), sum(map(float, fields[order + 1 :]))
    except ValueError:
        raise ValueError(expected) from None
    if not (log_probability <= 1e-3 and backoff < math.inf):  # NaN fails both
        raise ValueError("the log probability must be at most 0, and the back-off a number")
    words = [word.lower() if word.lower() in (START, END) else word for word in fields[1:]]
    return tuple(words[:order]), log_probability * LN10, backoff * LN10


def format_arpa(model: LanguageModel) -> str:
    counts = Counter(map(len, model.log_probabilities))
    lines = ["\\data\\", *(f"ngram {order}={counts[order]}" for order in sorted(counts))]
    for order in sorted(counts):
        lines += ["", f"\\{order}-grams:"]
        for ngram, value in model.log_probabilities.items():
            if len(ngram) == order:
                backoff = f"\t{model.backoffs[ngram] / LN10!r}" if ngram in model.backoffs else ""
                lines.append(f"{value / LN10!r}\t{' '.join(ngram)}{backoff}")
    return "\n".join([*lines, "", "\\end\\", ""])
