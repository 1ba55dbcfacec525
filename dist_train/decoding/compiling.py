"""Compiling a language model and a lexicon into a network."""

import math
from typing import NamedTuple

import numpy as np

from dist_train.common.arrays import Floats, Int32s, Ints, Records, members, offsets, owners, ranges
from dist_train.common.compiled import kernel
from dist_train.corpus.language_model import END, LanguageModel, Ngrams, shortened
from dist_train.corpus.lexicon import Lexicon
from dist_train.decoding.network import ARC, Network
from dist_train.graphs.graph import NONE
from dist_train.models.topology import BEGINS_WORD, ENDS_WORD


class _Spellings(NamedTuple):
    """The pronunciations of the words that the lexicon and the language model share."""

    first_pronunciation: Ints
    word: Ints
    log_probability: Floats
    first_phone: Ints
    phones: Ints


class _Ways(NamedTuple):
    """Pronunciations, each after some history, as far as they have been laid out."""

    node: Ints  # where its next phone starts
    pronunciation: Ints
    unpaid: Floats  # the part of its weight that no earlier arc carries
    arrival: Ints  # the node of the history that it leads to

    def only(self, chosen: Ints) -> "_Ways":
        return _Ways(*(column[chosen] for column in self))  # type: ignore[arg-type]


def compile_network(model: LanguageModel, lexicon: Lexicon, silence_probability: float) -> Network:
    """Every sentence of the words that the model and the lexicon share.

    Each history has two nodes: words arrive at the first, where silence may repeat, and leave
    from the second, by a prefix tree of the words that are listed after it. Backing off is an
    empty arc, so a listed n-gram can also be reached that way.
    """
    ngrams, silence = model.ngrams, lexicon.phone_ids[lexicon.silence]
    is_history = np.diff(ngrams.first_child) > 0
    is_history[0] = True
    histories = np.flatnonzero(is_history)[::-1]  # longest first: backing off leads to higher nodes
    arrivals, arrival = 1 + 2 * np.arange(len(histories)), np.zeros(len(is_history), np.int64)
    arrival[histories] = arrivals
    reached, backed_off = _shortened(ngrams)

    empty_target = np.full(1 + 2 * len(histories), NONE, np.int32)
    empty_weight = np.zeros(len(empty_target))
    empty_target[0], empty_weight[0] = arrival[model.start[0]], model.start[1]
    empty_target[arrivals], empty_weight[arrivals] = arrivals + 1, math.log1p(-silence_probability)
    longer, shorter = histories[:-1], ngrams.suffix[histories[:-1]]
    empty_target[arrival[longer] + 1] = arrival[reached[shorter]] + 1
    empty_weight[arrival[longer] + 1] = ngrams.backoff[longer] + backed_off[shorter]

    spellings, rank = _spellings(model, lexicon)
    arcs = _Arcs(spellings, silence, len(empty_target))
    if silence_probability > 0:
        arcs.add_between_words(arrivals, arrivals, math.log(silence_probability))
    departure = np.append(0, arrival[owners(ngrams.first_child.astype(np.int64))] + 1)  # by n-gram
    endings = np.flatnonzero(ngrams.word == model.word_ids[END])
    arcs.add_between_words(departure[endings], NONE, ngrams.log_probability[endings])

    known = [NONE if word == END else lexicon.word_ids.get(word, NONE) for word in model.words]
    word, weight = np.append(known, NONE)[ngrams.word], ngrams.log_probability + backed_off
    listed = np.flatnonzero((word != NONE) & (weight > -math.inf))
    spelled = members(spellings.first_pronunciation, word[listed])
    listed = np.repeat(listed, np.diff(spellings.first_pronunciation)[word[listed]])
    weight = weight[listed] + spellings.log_probability[spelled]
    ways = _Ways(departure[listed], spelled, weight, arrival[reached[listed]])
    arcs.add_trees(ways.only(np.argsort(ways.node * len(rank) + rank[spelled], kind="stable")))
    return Network(*arcs.sorted(), empty_target, empty_weight, **spellings._asdict())


@kernel
def _shortened(ngrams: Ngrams) -> tuple[Ints, Floats]:
    histories, weights = np.empty(len(ngrams.word), np.int64), np.empty(len(ngrams.word))
    for node in range(len(histories)):
        histories[node], weights[node] = shortened(ngrams, node)
    return histories, weights


def _spellings(model: LanguageModel, lexicon: Lexicon) -> tuple[_Spellings, Ints]:
    """The spellings, and each one's rank in an order that keeps common prefixes together."""
    words = sorted(model.vocabulary & lexicon.pronunciations.keys())
    ways = [way for word in words for way in lexicon.pronunciations[word]]
    ids = [lexicon.word_ids[word] for word in words for _ in lexicon.pronunciations[word]]
    word_ids, phone_ids = np.array(ids, np.int64), lexicon.phone_ids
    spellings = _Spellings(
        offsets(np.bincount(word_ids, minlength=len(lexicon.words))),
        word_ids,
        np.array([each for word in words for each in lexicon.log_probabilities(word)], float),
        offsets([len(way) for way in ways]),
        np.array([phone_ids[phone] for way in ways for phone in way], np.int64),
    )
    return spellings, np.argsort(sorted(range(len(ways)), key=ways.__getitem__))


class _Arcs:
    def __init__(self, spellings: _Spellings, silence: int, first_free_node: int) -> None:
        self._spellings, self._silence, self._nodes = spellings, silence, first_free_node
        self._lengths = np.diff(spellings.first_phone)
        self._sources: list[Ints] = []
        self._arcs: list[Records] = []

    def add_between_words(self, source: Ints, target: Ints | int, weight: Floats | float) -> None:
        self._add(source, weight, target, self._silence, BEGINS_WORD + ENDS_WORD, NONE)

    def add_trees(self, ways: _Ways) -> None:
        """Lay out all prefix trees together, one depth at a time.

        Each arc carries the weight of the best word below it, less what was paid above, so that
        the beam sees the language model early. A word that is alone in its branch has then paid
        all, and goes on in a tail that every tree shares.
        """
        alone: list[tuple[_Ways, Ints]] = []
        for depth in range(self._lengths.max(initial=0)):
            ends = self._lengths[ways.pronunciation] == depth + 1
            ending, ways = ways.only(np.flatnonzero(ends)), ways.only(np.flatnonzero(~ends))
            self._add_phones(ending, depth, ending.arrival)
            phone = self._spellings.phones[self._spellings.first_phone[ways.pronunciation] + depth]
            firsts = np.flatnonzero(np.diff(ways.node, prepend=-1) | np.diff(phone, prepend=-1))
            sizes = np.diff(firsts, append=len(phone))
            best, shared = np.maximum.reduceat(ways.unpaid, firsts), sizes > 1
            alone.append((ways.only(firsts[~shared]), np.full(np.count_nonzero(~shared), depth)))
            branches = self._new_nodes(np.ones(np.count_nonzero(shared), np.int64))
            prefixes = ways.only(firsts[shared])._replace(unpaid=best[shared])
            self._add_phones(prefixes, depth, branches)
            ways = ways.only(np.flatnonzero(np.repeat(shared, sizes)))
            ways = ways._replace(
                node=np.repeat(branches, sizes[shared]),
                unpaid=ways.unpaid - np.repeat(best[shared], sizes[shared]),
            )
        if alone:
            parts, depths = zip(*alone, strict=True)
            joined = _Ways(*map(np.concatenate, zip(*parts, strict=True)))
            self._add_tails(joined, np.concatenate(depths))

    def sorted(self) -> tuple[Int32s, Records]:
        source, arcs = np.concatenate(self._sources), np.concatenate(self._arcs)
        self._sources, self._arcs = [], []
        first_arc = offsets(np.bincount(source, minlength=self._nodes)).astype(np.int32)
        return first_arc, arcs[np.lexsort((-arcs["weight"], source))]

    def _add_tails(self, ways: _Ways, depth: Ints) -> None:
        """Add the words' shared tails. Each leaves its tree at its `depth`, which must rise."""
        keys = ways.arrival * len(self._lengths) + ways.pronunciation
        _, earliest, tail = np.unique(keys, return_index=True, return_inverse=True)
        tails, begin = ways.only(earliest), depth[earliest] + 1
        end = self._lengths[tails.pronunciation]
        base = self._new_nodes(end - begin) - begin  # a tail's phone d starts at node base + d
        self._add_phones(ways, depth, base[tail] + depth + 1)

        tail, depth = np.repeat(np.arange(len(base)), end - begin), ranges(begin, end)
        links = tails.only(tail)._replace(node=base[tail] + depth, unpaid=np.zeros(len(tail)))
        target = np.where(depth + 1 < end[tail], links.node + 1, links.arrival)
        self._add_phones(links, depth, target)

    def _add_phones(self, ways: _Ways, depth: Ints | int, target: Ints) -> None:
        phones, at = self._spellings.phones, self._spellings.first_phone[ways.pronunciation] + depth
        last = self._lengths[ways.pronunciation] == depth + 1
        # To the trees, a silence inside a word is a word boundary like any other.
        begins = (depth == 0) | (phones[at - 1] == self._silence)
        place = BEGINS_WORD * begins + ENDS_WORD * (last | (phones[at] == self._silence))
        named = np.where(last, ways.pronunciation, NONE)
        self._add(ways.node, ways.unpaid, target, phones[at], place, named)

    def _new_nodes(self, counts: Ints) -> Ints:
        """Reserve a run of new nodes for each count, and return the first of each."""
        first = self._nodes + offsets(counts)
        self._nodes = first[-1]
        return first[:-1]

    def _add(self, source: Ints, *fields: Ints | Floats | float) -> None:
        arcs = np.empty(len(source), ARC)
        for name, values in zip(ARC.names or (), fields, strict=True):
            arcs[name] = values
        self._sources.append(source)
        self._arcs.append(arcs)
