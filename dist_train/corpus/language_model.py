"""Back-off n-gram models of any order, as a trie in a few arrays."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dist_train.common.arrays import Floats, Int32s, Ints
from dist_train.common.compiled import inline
from dist_train.common.storage import Arrays

Ngram: TypeAlias = tuple[str, ...]

START, END = "<s>", "</s>"
LN10 = math.log(10)
LINKED_AT_ONCE = 2**18  # nodes; it bounds the scratch memory


class Ngrams(NamedTuple):
    """A trie whose nodes are sorted by order, then parent, then word.

    Node 0 is the empty n-gram, and node w + 1 is the unigram of word w.
    """

    word: Int32s  # [nodes]; -1 for node 0
    first_child: Int32s  # [nodes + 1]
    log_probability: Floats  # [nodes], natural logarithms
    backoff: Floats  # [nodes]; zero where absent
    suffix: Int32s  # [nodes]: the longest proper suffix that is a node


@inline
def child(ngrams: Ngrams, node: int, word: int) -> int:
    """The node's n-gram with one more word, or -1 if the trie lacks it."""
    if node == 0:
        return word + 1 if word >= 0 else -1
    low, stop = int(ngrams.first_child[node]), int(ngrams.first_child[node + 1])
    high = stop
    while low < high:
        middle = (low + high) >> 1
        if ngrams.word[middle] < word:
            low = middle + 1
        else:
            high = middle
    return low if low < stop and ngrams.word[low] == word else -1


@inline
def shortened(ngrams: Ngrams, node: int) -> tuple[int, float]:
    """The longest end of an n-gram that is a history, and the weight of backing off to it."""
    weight = 0.0
    while node != 0 and ngrams.first_child[node] == ngrams.first_child[node + 1]:
        weight += ngrams.backoff[node]
        node = int(ngrams.suffix[node])
    return node, weight


@inline
def backed_off(ngrams: Ngrams, history: int, word: int) -> tuple[int, float]:
    """The longest n-gram that predicts a known word after a history, and log P(word | history)."""
    weight, node = 0.0, child(ngrams, history, word)
    while node < 0:
        weight += ngrams.backoff[history]
        history = int(ngrams.suffix[history])
        node = child(ngrams, history, word)
    return node, weight + ngrams.log_probability[node]


@inline
def advance(ngrams: Ngrams, history: int, word: int) -> tuple[int, float]:
    """The shortened history after a word, and the word's log probability with that weight."""
    if word < 0:
        return 0, -np.inf
    node, log_probability = backed_off(ngrams, history, word)
    if log_probability == -np.inf:
        return 0, -np.inf
    node, weight = shortened(ngrams, node)
    return node, log_probability + weight


def _no_nodes() -> Int32s:
    return np.zeros(0, np.int32)


@dataclass(frozen=True, eq=False)
class LanguageModel:
    words: list[str]
    ngrams: Ngrams
    # Nodes that only lead to others, as <s> does if it has no unigram. Their probability is zero.
    unlisted: Int32s = field(default_factory=_no_nodes)
    # The nodes in the order of the file that they came from, if that was kept.
    file_order: Int32s = field(default_factory=_no_nodes)

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.words)}

    @cached_property
    def vocabulary(self) -> set[str]:
        predicted = np.zeros(len(self.words), bool)
        predicted[self.ngrams.word[self.listed()]] = True
        return set(compress(self.words, predicted.tolist())) - {START, END}

    @property
    def size(self) -> int:
        """The number of n-grams."""
        return len(self.ngrams.word) - 1 - len(self.unlisted)

    @property
    def order(self) -> int:
        return len(self.levels()) - 1

    @property
    def is_uniform(self) -> bool:
        """Whether it favours no word, and so has learned from no text."""
        ends = [self.word_ids[word] for word in (START, END) if word in self.word_ids]
        values = self.ngrams.log_probability[self.listed() & ~np.isin(self.ngrams.word, ends)]
        return bool((values == values[:1]).all())

    @property
    def start(self) -> tuple[int, float]:
        """The history at the start of a sentence, and the weight of backing off to it."""
        history, weight = shortened(self.ngrams, self.word_ids.get(START, -1) + 1)
        return history, float(weight)

    @cached_property
    def digest(self) -> str:
        hashed = hashlib.sha256("\n".join(self.words).encode())
        for array in self.ngrams:
            hashed.update(np.ascontiguousarray(array).data)
        return hashed.hexdigest()[:32]

    def levels(self) -> list[slice]:
        """The nodes of each order, from order 0."""
        levels = [slice(0, 1)]
        while (first := levels[-1].stop) < len(self.ngrams.word):
            levels.append(slice(first, int(self.ngrams.first_child[first])))
        return levels

    def listed(self) -> NDArray[np.bool_]:
        """For each node, whether it is an n-gram of the model."""
        listed = np.ones(len(self.ngrams.word), bool)
        listed[0] = listed[self.unlisted] = False
        return listed

    def parents(self) -> Int32s:
        """For each node, its n-gram without the last word. Node 0 is its own parent."""
        children = np.diff(self.ngrams.first_child)
        children[0] += 1
        return np.repeat(np.arange(len(children), dtype=np.int32), children)

    def rows(self, nodes: Ints | Int32s, order: int) -> Int32s:
        """The words of n-grams of one order, as [n-grams, order]."""
        rows, nodes = np.empty((len(nodes), order), np.int32), nodes.astype(np.int32)
        for place in reversed(range(order)):
            rows[:, place] = self.ngrams.word[nodes]
            nodes = (np.searchsorted(self.ngrams.first_child, nodes, "right") - 1).astype(np.int32)
        return rows

    def respelled(self, spell: Callable[[str], str]) -> "LanguageModel":
        """The same model under other spellings, no two of which may be alike."""
        return replace(self, words=list(map(spell, self.words)))

    def to_arrays(self) -> Arrays:
        words = np.frombuffer("".join(f"{word}\0" for word in self.words).encode(), np.uint8)
        extras: Arrays = {"words": words, "unlisted": self.unlisted, "file_order": self.file_order}
        return self.ngrams._asdict() | extras

    @classmethod
    def from_arrays(cls, arrays: Arrays, digest: str | None = None) -> "LanguageModel":
        """The model of `to_arrays`. A `digest` that was stored with them spares hashing them."""
        words = arrays["words"].tobytes().decode().split("\0")[:-1]
        ngrams = Ngrams(*(arrays[name] for name in Ngrams._fields))
        model = cls(words, ngrams, arrays["unlisted"], arrays["file_order"])
        vars(model).update({"digest": digest} if digest else {})
        return model


class Section(NamedTuple):
    """N-grams of one order, in any sequence. Of two that are alike, the later counts."""

    rows: Int32s  # [n-grams, order], numbers of words
    log_probability: Floats  # NaN where only the back-off weight is given
    backoff: Floats


def from_tables(
    log_probabilities: Mapping[Ngram, float], backoffs: Mapping[Ngram, float]
) -> LanguageModel:
    """Build a small model from tables of natural logarithms, keyed by n-gram."""
    ngrams = [*log_probabilities, *backoffs]
    words = sorted({word for ngram in ngrams for word in ngram})
    ids, sections = {word: index for index, word in enumerate(words)}, []
    for order in set(map(len, ngrams)):
        own = [ngram for ngram in ngrams if len(ngram) == order]
        rows = np.array([[ids[word] for word in ngram] for ngram in own], np.int32)
        values = np.array([log_probabilities.get(ngram, math.nan) for ngram in own], float)
        sections.append(Section(rows, values, np.array([backoffs.get(n, 0.0) for n in own])))
    return from_sections(words, sections)


def from_sections(
    words: list[str], sections: Sequence[Section], keep_order: bool = False
) -> LanguageModel:
    """Build the trie, adding each history that is missing at its backed-off probability."""
    keys, nodes = _numbered(len(words), sections)
    log_probability, backoff = np.full(len(keys), np.nan), np.zeros(len(keys))
    for section, own in zip(sections, nodes, strict=True):
        log_probability[own] = section.log_probability
        backoff[own[section.backoff != 0]] = section.backoff[section.backoff != 0]
    log_probability[0] = 0.0
    word = (keys % max(len(words), 1)).astype(np.int32)
    word[0] = -1
    children = np.bincount(keys[1:] // len(words), minlength=len(keys))
    first_child = np.cumsum(np.concatenate(([1], children)), dtype=np.int32)
    del children
    suffix = np.zeros(len(keys), np.int32)
    model = LanguageModel(words, Ngrams(word, first_child, log_probability, backoff, suffix))
    _link_suffixes(model, keys)
    added = _fill_prefixes(model, keys)
    unlisted = np.flatnonzero(np.isnan(log_probability)).astype(np.int32)
    log_probability[unlisted] = -np.inf
    if keep_order:
        given = np.concatenate([*nodes, added]).astype(np.int32)
        given = given[np.sort(np.unique(given, return_index=True)[1])]
        model = replace(model, file_order=given[~np.isin(given, unlisted)])
    return replace(model, unlisted=unlisted)


def _numbered(words: int, sections: Sequence[Section]) -> tuple[Ints, list[Int32s]]:
    """Each node's key, parent × words + word, which ascends; and the node of each given n-gram."""
    levels, count = [np.arange(-1, words)], 1 + words
    nodes = [section.rows[:, 0] + np.int32(1) for section in sections]
    for place in range(1, max((section.rows.shape[1] for section in sections), default=0)):
        wanted = {
            index: nodes[index].astype(np.int64) * words + section.rows[:, place]
            for index, section in enumerate(sections)
            if section.rows.shape[1] > place
        }
        level = np.concatenate(list(wanted.values()))
        level.sort()
        level = np.concatenate((level[:1], level[1:][level[1:] != level[:-1]]))
        for index, keys in wanted.items():
            nodes[index] = (count + _places(level, keys)).astype(np.int32)
        levels.append(level)
        count += len(level)
    return np.concatenate(levels), nodes


def _places(keys: Ints, wanted: Ints) -> Ints:
    """`np.searchsorted`, which is several times faster if it takes what is wanted in order."""
    order, places = np.argsort(wanted), np.empty(len(wanted), np.int64)
    places[order] = np.searchsorted(keys, wanted[order])
    return places


def _children(model: LanguageModel, keys: Ints, nodes: Ints | Int32s, words: Int32s) -> Ints:
    """Each node's child by the word beside it, or -1. Node -1 has no children."""
    wanted = nodes.astype(np.int64) * len(model.words) + words
    found = np.minimum(_places(keys, wanted), len(keys) - 1)
    return np.where((keys[found] == wanted) & (nodes >= 0), found, -1)


def _link_suffixes(model: LanguageModel, keys: Ints) -> None:
    word, suffix = model.ngrams.word, model.ngrams.suffix
    for level in model.levels()[2:]:
        for first in range(level.start, level.stop, LINKED_AT_ONCE):
            nodes = np.arange(first, min(first + LINKED_AT_ONCE, level.stop))
            history = suffix[keys[nodes] // len(model.words)]
            while len(nodes):
                suffix[nodes] = found = _children(model, keys, history, word[nodes])
                nodes, history = nodes[found < 0], suffix[history[found < 0]]


def _fill_prefixes(model: LanguageModel, keys: Ints) -> Ints:
    """Give a probability to the prefixes that pruning left out, and return their nodes."""
    log_probability, backoff = model.ngrams.log_probability, model.ngrams.backoff
    missing = np.isnan(log_probability)

    def find(rows: Int32s) -> Ints:
        nodes = np.zeros(len(rows), np.int64)
        for words in rows.T:
            nodes = _children(model, keys, nodes, words)
        return nodes

    for order, level in list(enumerate(model.levels()))[2:]:
        nodes = level.start + np.flatnonzero(missing[level])
        rows, weight = model.rows(nodes, order), np.zeros(len(nodes))
        for dropped in range(1, order):
            history, end = find(rows[:, dropped - 1 : -1]), find(rows[:, dropped:])
            weight += np.where(history >= 0, backoff[history], 0.0)
            # An added prefix serves only those that sort after it. That decides how the sum is
            # rounded, and the fingerprints of existing runs depend on its last digit.
            ahead = rows[:, :-dropped] - rows[:, dropped:]
            sorts_after = ahead[np.arange(len(rows)), (ahead != 0).argmax(axis=1)] >= 0
            known = (end >= 0) & ~np.isnan(log_probability[end]) & (sorts_after | ~missing[end])
            log_probability[nodes[known]] = weight[known] + log_probability[end[known]]
            nodes, rows, weight = nodes[~known], rows[~known], weight[~known]
    return np.flatnonzero(missing & ~np.isnan(log_probability))
